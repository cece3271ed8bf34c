// Built without any -m flag, so that it can say which of the other modules is safe to import.
#include <pybind11/pybind11.h>

PYBIND11_MODULE(_cpu, module) {
  pybind11::list variants;
  variants.append("baseline");
#ifdef __x86_64__
  // These builtins also check that the operating system saves the wide registers.
  if (__builtin_cpu_supports("avx2") != 0 && __builtin_cpu_supports("fma") != 0) {
    variants.append("avx2");
    if (__builtin_cpu_supports("avx512f") != 0 && __builtin_cpu_supports("avx512dq") != 0) {
      variants.append("avx512");
    }
  }
#endif
  module.attr("variants") = variants;
}
