# The geoshard command. It links no code of the server or of the extensions.

find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
find_package(Threads REQUIRED)
find_library(PQXX pqxx REQUIRED)
include(GNUInstallDirs)

file(GLOB_RECURSE cli_sources CONFIGURE_DEPENDS cli/*.cpp)
add_executable(geoshard_cli ${cli_sources})
# In a folder, since the extension's target has the same name.
set_target_properties(geoshard_cli PROPERTIES OUTPUT_NAME geoshard RUNTIME_OUTPUT_DIRECTORY cli)
target_include_directories(geoshard_cli PRIVATE ${PROJECT_SOURCE_DIR})
target_include_directories(geoshard_cli SYSTEM PRIVATE ${pg_includedir})
target_compile_definitions(geoshard_cli PRIVATE GEOSHARD_VERSION="${PROJECT_VERSION}"
                                                GEOSHARD_PG_BINDIR="${pg_bindir}")
# The command only waits for servers, and optimizing its libraries' templates takes long.
target_compile_options(geoshard_cli PRIVATE -Og)
target_link_libraries(geoshard_cli PRIVATE CLI11::CLI11 nlohmann_json::nlohmann_json ${PQXX}
                                           ${PG_LIBPQ} Threads::Threads)
install(TARGETS geoshard_cli COMPONENT cli)
