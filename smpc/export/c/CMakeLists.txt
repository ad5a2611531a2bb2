cmake_minimum_required(VERSION 3.13)
project(smpc_mpc C)

# Link your program to this library, and include smpc_mpc.h.
add_library(smpc_mpc STATIC @SOURCES@)
target_include_directories(smpc_mpc PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features(smpc_mpc PRIVATE c_std_99)
# A shared library can then link to it. Firmware has none, and no use for that.
get_property(has_shared GLOBAL PROPERTY TARGET_SUPPORTS_SHARED_LIBS)
set_target_properties(smpc_mpc PROPERTIES POSITION_INDEPENDENT_CODE "${has_shared}")
if(NOT MSVC)
    target_link_libraries(smpc_mpc PUBLIC m)
endif()

# On its own, the folder is optimised, and has a self-test for ctest.
if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
    if(NOT CMAKE_BUILD_TYPE)
        set(CMAKE_BUILD_TYPE Release)
    endif()
    add_executable(smpc_self_test smpc_self_test.c)
    target_compile_definitions(smpc_self_test PRIVATE SMPC_SELF_TEST)
    target_link_libraries(smpc_self_test PRIVATE smpc_mpc)
    enable_testing()
    add_test(NAME smpc_self_test COMMAND smpc_self_test)
endif()
