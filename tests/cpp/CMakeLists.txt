set(KOOPSET_TEST_VARIANT native CACHE STRING "The instruction set that the C++ tests are built for")
koopset_core(core_tested ${KOOPSET_TEST_VARIANT})
# Eigen's assertions stay on. With them, it can be told to abort on an allocation.
target_compile_options(core_tested PUBLIC -O0 -UNDEBUG)
target_compile_definitions(core_tested PUBLIC EIGEN_RUNTIME_NO_MALLOC)

add_executable(koopset_tests main.cpp test_algebra.cpp test_chains.cpp test_integrator.cpp test_kernels.cpp)
target_link_libraries(koopset_tests PRIVATE core_tested)
add_test(NAME core COMMAND koopset_tests)
