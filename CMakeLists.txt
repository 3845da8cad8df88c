cmake_minimum_required(VERSION 3.25)
project(geoshard VERSION 0.1.0 LANGUAGES CXX)

option(GEOSHARD_CLI "Build the geoshard command" ON)
option(GEOSHARD_WERROR "Treat compiler warnings as errors" OFF)
option(GEOSHARD_UNIT_TESTS "Build the unit tests of the core" OFF)
option(GEOSHARD_UNITY "Compile each folder as one unit: quicker from scratch, slower after an edit" OFF)
option(GEOSHARD_SANITIZE "Build with ASan and UBSan and, under Clang, for fuzzing" OFF)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "Build type" FORCE)
endif()
set(CMAKE_CXX_FLAGS_RELWITHDEBINFO "-O2 -g1 -DNDEBUG")
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_INSTALL_DEFAULT_COMPONENT_NAME extensions)

find_program(CCACHE ccache)
if(CCACHE AND NOT DEFINED CMAKE_CXX_COMPILER_LAUNCHER)
  set(CMAKE_CXX_COMPILER_LAUNCHER ${CCACHE})
endif()

# Fused multiply-add would round differently from PostGIS, and from one server to the next.
add_compile_options(-ffp-contract=off -fno-math-errno -Wall -Wextra -Wshadow
                    -Wno-missing-field-initializers $<$<BOOL:${GEOSHARD_WERROR}>:-Werror>)

if(GEOSHARD_SANITIZE)
  add_compile_options(-O1 -UNDEBUG -D_GLIBCXX_ASSERTIONS -fsanitize=address,undefined
                      -fno-sanitize-recover=all $<$<CXX_COMPILER_ID:Clang>:-fsanitize=fuzzer-no-link>)
  add_link_options(-fsanitize=address,undefined)
endif()

include(cmake/PostgreSQL.cmake)

# The core gets no server include path, so a stray server header fails to compile.
file(GLOB_RECURSE core_sources CONFIGURE_DEPENDS extension/core/*.cpp)
add_library(geoshard_core STATIC ${core_sources})
target_include_directories(geoshard_core PUBLIC ${PROJECT_SOURCE_DIR})

file(GLOB_RECURSE pg_sources CONFIGURE_DEPENDS extension/pg/*.cpp)
add_library(geoshard_pg STATIC ${pg_sources})
target_link_libraries(geoshard_pg PUBLIC geoshard_core postgresql_server)
target_compile_definitions(geoshard_pg PUBLIC GEOSHARD_VERSION="${PROJECT_VERSION}")

add_postgresql_extension(geoshard_node SOURCE_DIR node_functions LIBRARIES geoshard_pg)
add_postgresql_extension(geoshard SOURCE_DIR proxy LIBRARIES geoshard_pg)

if(GEOSHARD_CLI)
  include(cmake/Command.cmake)
endif()

if(GEOSHARD_UNIT_TESTS)
  find_package(GTest REQUIRED)
  file(GLOB_RECURSE unit_sources CONFIGURE_DEPENDS test/unit/*.cpp)
  add_executable(unit_tests ${unit_sources})
  target_link_libraries(unit_tests PRIVATE geoshard_core GTest::gtest_main)
  target_compile_options(unit_tests PRIVATE -Wno-psabi)  # of the emulated AVX-512 types
endif()

# Always configured, so that lint knows how they compile, but built only when named.
foreach(part IN ITEMS formats seeds)
  add_executable(fuzz_${part} EXCLUDE_FROM_ALL test/fuzz/${part}.cpp)
  target_link_libraries(fuzz_${part} PRIVATE geoshard_core)
endforeach()
target_link_options(fuzz_formats PRIVATE -fsanitize=fuzzer)

# Last, since it changes every target.
if(GEOSHARD_UNITY)
  include(cmake/Unity.cmake)
endif()
