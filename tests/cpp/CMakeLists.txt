set(KOOPSET_TEST_VARIANT native CACHE STRING "The instruction set that the C++ tests are built for")
set(KOOPSET_TEST_LEVEL -O0 CACHE STRING "How far the C++ tests are optimised")
koopset_core(core_tested ${KOOPSET_TEST_VARIANT})
# Eigen's assertions stay on. With them, it can be told to abort on an allocation.
target_compile_options(core_tested PUBLIC ${KOOPSET_TEST_LEVEL} -UNDEBUG)
target_compile_definitions(core_tested PUBLIC EIGEN_RUNTIME_NO_MALLOC)

file(GLOB tests CONFIGURE_DEPENDS *.cpp)
add_executable(koopset_tests ${tests})
target_link_libraries(koopset_tests PRIVATE core_tested)
add_test(NAME core COMMAND koopset_tests)
