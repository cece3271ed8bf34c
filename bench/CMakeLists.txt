koopset_core(core_native native)
add_executable(koopset_bench main.cpp)
target_link_libraries(koopset_bench PRIVATE core_native)
