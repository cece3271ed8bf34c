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

template <class T>
inline constexpr int kLanesOf = kLanes * static_cast<int>(sizeof(double) / sizeof(T));  // NOLINT

// Accumulators that fit in the register file beside a tile's operands.
inline constexpr int kAccumulators = kLanes == 8 ? 24 : 12;

template <int Lanes, class T = double>
struct Register {
  using Type [[gnu::vector_size(Lanes * sizeof(T))]] = T;
  // Its lanes in memory, where they may be unaligned.
  struct [[gnu::packed, gnu::may_alias]] Stored {
    Type lanes;
  };
};
using Pack = Register<kLanes>::Type;

// The distances between the rows of c and of b, and between the rows and the columns of a.
struct Strides {
  Index c, a_row, a_column, b;
};

// c = a b, or c += a b, on a block of Rows rows and Packs registers.
template <int Rows, int Packs, int Lanes = kLanes, class T>
[[gnu::always_inline]] inline void multiply_tile(T* __restrict c, const T* __restrict a,
                                                 const T* __restrict b, Index depth,
                                                 const Strides strides, bool add) {
  using Stored = typename Register<Lanes, T>::Stored;
  const auto b_row = [&] { return reinterpret_cast<const Stored*>(b); };
  const auto c_row = [&](Index i) { return reinterpret_cast<Stored*>(c + i * strides.c); };
  const auto each = [](const auto& visit) __attribute__((always_inline)) {
#pragma GCC unroll 8
    for (Index i = 0; i < Rows; ++i) {
#pragma GCC unroll 8
      for (Index j = 0; j < Packs; ++j) visit(i, j);
    }
  };
  typename Register<Lanes, T>::Type sum[Rows][Packs];
  each([&](Index i, Index j) { sum[i][j] = a[i * strides.a_row] * b_row()[j].lanes; });
#pragma GCC unroll 2
  for (Index k = 1; k < depth; ++k) {
    a += strides.a_column;
    b += strides.b;
    each([&](Index i, Index j) { sum[i][j] += a[i * strides.a_row] * b_row()[j].lanes; });
  }
  // c comes in last, so that the sums never wait for it.
  if (add) each([&](Index i, Index j) { sum[i][j] += c_row(i)[j].lanes; });
  each([&](Index i, Index j) { c_row(i)[j].lanes = sum[i][j]; });
}

// Swaps the off-diagonal Step×Step blocks within each diagonal one of twice that size, and then
// does the same at half the size.
template <int Step, class Row, int... Lane>
[[gnu::always_inline]] inline void swap_blocks(Row (&rows)[sizeof...(Lane)],
                                               std::integer_sequence<int, Lane...> lanes) {
#pragma GCC unroll 8
  for (std::size_t i = 0; i < sizeof...(Lane); ++i) {
    if ((i & Step) != 0) continue;
    const Row upper = rows[i];
    const Row lower = rows[i + Step];
    rows[i] = Row{((Lane & Step) == 0 ? upper[Lane] : lower[Lane ^ Step])...};
    rows[i + Step] = Row{((Lane & Step) == 0 ? upper[Lane ^ Step] : lower[Lane])...};
  }
  if constexpr (Step > 1) swap_blocks<Step / 2>(rows, lanes);
}

// The side of the squares that are transposed in registers.
template <class T>
inline constexpr int kTileOf = kLanesOf<T> < 8 ? kLanesOf<T> : 8;

template <class T>
void transpose_tile(T* to, const T* from, Index stride) {
  constexpr int kSide = kTileOf<T>;
  using Stored = typename Register<kSide, T>::Stored;
  typename Register<kSide, T>::Type rows[kSide];
#pragma GCC unroll 8
  for (Index i = 0; i < kSide; ++i)
    rows[i] = reinterpret_cast<const Stored*>(from + i * stride)->lanes;
  swap_blocks<kSide / 2>(rows, std::make_integer_sequence<int, kSide>{});
#pragma GCC unroll 8
  for (Index i = 0; i < kSide; ++i) reinterpret_cast<Stored*>(to + i * stride)->lanes = rows[i];
}

}  // namespace koopset
