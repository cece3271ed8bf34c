// The register-blocked micro-kernels behind every small matrix product and transpose.
#pragma once

#include <utility>

#include "linalg/types.hpp"

namespace koopset {

// Doubles in a SIMD register.
#if defined(__AVX512F__)
inline constexpr int kLanes = 8;
#elif defined(__AVX2__)
inline constexpr int kLanes = 4;
#else
inline constexpr int kLanes = 2;
#endif

// Accumulators that fit in the register file beside a tile's operands.
inline constexpr int kAccumulators = kLanes == 8 ? 24 : 12;

template <int Lanes>
struct Register {
  using Type [[gnu::vector_size(Lanes * sizeof(double))]] = double;
  // Its lanes in memory, where they may be unaligned.
  struct [[gnu::packed, gnu::may_alias]] Stored {
    Type lanes;
  };
};
using Pack = Register<kLanes>::Type;

// c = a b, or c += a b, on a block of Rows rows and Packs registers. All three are row-major.
template <int Rows, int Packs, bool Add, int Lanes = kLanes>
[[gnu::always_inline]] inline void multiply_tile(double* __restrict c, const double* __restrict a,
                                                 const double* __restrict b, Index depth,
                                                 Index stride) {
  using Stored = typename Register<Lanes>::Stored;
  const auto b_row = [&](Index k) { return reinterpret_cast<const Stored*>(b + k * stride); };
  const auto c_row = [&](Index i) { return reinterpret_cast<Stored*>(c + i * stride); };
  const auto each = [](const auto& visit) __attribute__((always_inline)) {
#pragma GCC unroll 8
    for (Index i = 0; i < Rows; ++i) {
#pragma GCC unroll 8
      for (Index j = 0; j < Packs; ++j) visit(i, j);
    }
  };
  // A large tile is bound by its arithmetic, and saves an addition by starting from c. A small one
  // is bound by latency, and must not wait for c.
  constexpr bool kFromC = Add && Rows * Packs > 8;
  typename Register<Lanes>::Type sum[Rows][Packs];
  each([&](Index i, Index j) {
    sum[i][j] = kFromC ? c_row(i)[j].lanes : a[i * stride] * b_row(0)[j].lanes;
  });
#pragma GCC unroll 2
  for (Index k = kFromC ? 0 : 1; k < depth; ++k) {
    each([&](Index i, Index j) { sum[i][j] += a[i * stride + k] * b_row(k)[j].lanes; });
  }
  each([&](Index i, Index j) {
    c_row(i)[j].lanes = Add && !kFromC ? c_row(i)[j].lanes + sum[i][j] : sum[i][j];
  });
}

// Swaps the off-diagonal Step×Step blocks within each diagonal one of twice that size, and then
// does the same at half the size.
template <int Step, int... Lane>
[[gnu::always_inline]] inline void swap_blocks(Pack (&rows)[kLanes],
                                               std::integer_sequence<int, Lane...> lanes) {
#pragma GCC unroll 8
  for (int i = 0; i < kLanes; ++i) {
    if ((i & Step) != 0) continue;
    const Pack upper = rows[i];
    const Pack lower = rows[i + Step];
    rows[i] = Pack{((Lane & Step) == 0 ? upper[Lane] : lower[Lane ^ Step])...};
    rows[i + Step] = Pack{((Lane & Step) == 0 ? upper[Lane ^ Step] : lower[Lane])...};
  }
  if constexpr (Step > 1) swap_blocks<Step / 2>(rows, lanes);
}

// Transposes a square of kLanes rows.
inline void transpose_tile(double* to, const double* from, Index stride) {
  using Stored = Register<kLanes>::Stored;
  Pack rows[kLanes];
#pragma GCC unroll 8
  for (Index i = 0; i < kLanes; ++i)
    rows[i] = reinterpret_cast<const Stored*>(from + i * stride)->lanes;
  swap_blocks<kLanes / 2>(rows, std::make_integer_sequence<int, kLanes>{});
#pragma GCC unroll 8
  for (Index i = 0; i < kLanes; ++i) reinterpret_cast<Stored*>(to + i * stride)->lanes = rows[i];
}

}  // namespace koopset
