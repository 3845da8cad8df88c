# Finds the server through pg_config, and builds extensions for it.

find_program(PG_CONFIG pg_config REQUIRED)
foreach(item IN ITEMS bindir includedir includedir-server libdir pkglibdir sharedir)
  string(REPLACE "-" "_" name ${item})
  execute_process(COMMAND ${PG_CONFIG} --${item} OUTPUT_VARIABLE pg_${name}
                  OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
endforeach()
find_library(PG_LIBPQ pq HINTS ${pg_libdir} REQUIRED)

add_library(postgresql_server INTERFACE)
target_include_directories(postgresql_server SYSTEM INTERFACE
                           ${pg_includedir_server} ${pg_includedir})
# The server's headers assume both of these.
target_compile_options(postgresql_server INTERFACE -fno-strict-aliasing -fwrapv)
target_link_libraries(postgresql_server INTERFACE ${PG_LIBPQ})

# The install script is sql/<name>/*.sql, joined in the order of the file names.
function(add_postgresql_extension name)
  cmake_parse_arguments(PARSE_ARGV 1 arg "" SOURCE_DIR LIBRARIES)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${arg_SOURCE_DIR}/*.cpp)
  add_library(${name} MODULE ${sources})
  set_target_properties(${name} PROPERTIES PREFIX "")
  target_link_libraries(${name} PRIVATE ${arg_LIBRARIES})

  file(GLOB topics CONFIGURE_DEPENDS sql/${name}/*.sql)
  set(script ${PROJECT_BINARY_DIR}/${name}--${PROJECT_VERSION}.sql)
  add_custom_command(OUTPUT ${script} DEPENDS ${topics}
                     COMMAND ${CMAKE_COMMAND} -E cat ${topics} > ${script})
  add_custom_target(${name}_script ALL DEPENDS ${script})
  configure_file(sql/${name}.control.in ${name}.control @ONLY)

  file(GLOB upgrades CONFIGURE_DEPENDS sql/${name}--*--*.sql)
  install(TARGETS ${name} LIBRARY DESTINATION ${pg_pkglibdir})
  install(FILES ${script} ${upgrades} ${PROJECT_BINARY_DIR}/${name}.control
          DESTINATION ${pg_sharedir}/extension)
endfunction()
