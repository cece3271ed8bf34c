// Asked when a source install is configured, and again at import.
#pragma once

namespace koopset {

// 0 for baseline, 1 for avx2 and 2 for avx512. The builtins also check that the operating system
// saves the wide registers.
inline int best_variant() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? 2 : 1;
  }
#endif
  return 0;
}

}  // namespace koopset
