// The register-blocked micro-kernel behind every small matrix product.
#pragma once

#include <cstring>

#include "linalg/types.hpp"

namespace koopset {

// Doubles in a SIMD register. Tests set KOOPSET_LANES to try a width that their CPU lacks.
#if defined(KOOPSET_LANES)
inline constexpr int kLanes = KOOPSET_LANES;
#elif defined(__AVX512F__)
inline constexpr int kLanes = 8;
#elif defined(__AVX2__)
inline constexpr int kLanes = 4;
#else
inline constexpr int kLanes = 2;
#endif

// Accumulators that fit in the register file beside a tile's operands.
inline constexpr int kAccumulators = kLanes == 8 ? 24 : 12;

using Pack = double __attribute__((vector_size(kLanes * sizeof(double))));

// c = a b, or c += a b, on a block of Rows rows and Packs registers. All three are row-major.
template <int Rows, int Packs, bool Add>
[[gnu::always_inline]] inline void multiply_tile(double* __restrict c, const double* __restrict a,
                                                 const double* __restrict b, Index depth,
                                                 Index stride) {
  Pack sum[Rows][Packs] = {};
#pragma GCC unroll 2
  for (Index k = 0; k < depth; ++k) {
    Pack right[Packs];
#pragma GCC unroll 8
    for (Index j = 0; j < Packs; ++j) {
      std::memcpy(&right[j], b + k * stride + j * kLanes, sizeof(Pack));
    }
#pragma GCC unroll 8
    for (Index i = 0; i < Rows; ++i) {
      const double left = a[i * stride + k];
#pragma GCC unroll 8
      for (Index j = 0; j < Packs; ++j) sum[i][j] += left * right[j];
    }
  }
#pragma GCC unroll 8
  for (Index i = 0; i < Rows; ++i) {
#pragma GCC unroll 8
    for (Index j = 0; j < Packs; ++j) {
      double* target = c + i * stride + j * kLanes;
      Pack result = sum[i][j];
      if constexpr (Add) {
        Pack old;
        std::memcpy(&old, target, sizeof(Pack));
        result += old;
      }
      std::memcpy(target, &result, sizeof(Pack));
    }
  }
}

}  // namespace koopset
