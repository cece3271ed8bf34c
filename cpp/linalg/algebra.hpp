// An algebra stores and multiplies square matrices of one size. Algorithms are written once against
// this concept, and run on SIMD tiles, in registers or in extended precision.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <type_traits>

#include "linalg/double_double.hpp"
#include "linalg/entries.hpp"
#include "linalg/product.hpp"
#include "linalg/tile.hpp"
#include "linalg/types.hpp"
#include "runtime/parallel.hpp"

namespace koopset {

// A Square may carry zero padding; `view` gives its entries. An output never aliases an input.
template <class A>
concept Algebra = requires(const A algebra, typename A::Square c, const typename A::Square a) {
  typename A::Scalar;
  c = algebra.zero();
  algebra.transpose(c, a);
  algebra.multiply(c, a, a);
  algebra.multiply_add(c, a, a);
  algebra.symmetric_multiply_add(c, a, a);  // c and the product are known to be symmetric
};

// Empty entries give zero.
template <Algebra A, class Entries>
typename A::Square load(const A& algebra, const Entries& entries) {
  typename A::Square square = algebra.zero();
  for (Index i = 0; i < entries.rows(); ++i) {
    for (Index j = 0; j < entries.cols(); ++j)
      square(i, j) = static_cast<typename A::Scalar>(entries(i, j));
  }
  return square;
}

template <class Square>
void transpose_entries(Square& c, const Square& a) {
  for (Index i = 0; i < a.rows(); ++i) {
    for (Index j = 0; j < a.rows(); ++j) c(i, j) = a(j, i);
  }
}

// c += a b for squares without padding, a register of columns at a time.
void add_extended_product(DoubleDouble* c, const DoubleDouble* a, const DoubleDouble* b,
                          Index size);

// For any scalar, with no padding.
template <class T>
class PlainAlgebra {
 public:
  using Scalar = T;
  using Square = MatrixOf<T>;

  explicit PlainAlgebra(Index size) : size_(size) {}

  Square zero() const { return Square::Zero(size_, size_); }
  auto& view(auto& a) const { return a; }
  void transpose(Square& c, const Square& a) const { transpose_entries(c, a); }

  void multiply(Square& c, const Square& a, const Square& b) const {
    assign_zero(c);
    multiply_add(c, a, b);
  }

  [[gnu::noinline]] void multiply_add(Square& c, const Square& a, const Square& b) const {
    if constexpr (std::is_same_v<T, DoubleDouble>) {
      if (size_ > 4) return add_extended_product(c.data(), a.data(), b.data(), size_);
    }
    for (Index i = 0; i < size_; ++i) {
      checkpoint();
      for (Index k = 0; k < size_; ++k) add_row(&c(i, 0), a(i, k), b.data() + k * size_, size_);
    }
  }

  void symmetric_multiply_add(Square& c, const Square& a, const Square& b) const {
    multiply_add(c, a, b);
  }

 private:
  static void add_row(T* __restrict c, T factor, const T* __restrict b, Index size) {
    for (Index j = 0; j < size; ++j) c[j] += factor * b[j];
  }

  Index size_;
};

// For tiny matrices, where loop and call overhead would outweigh the arithmetic.
template <int N>
class FixedAlgebra {
  static constexpr int kWidth = std::min<int>(kLanes, std::bit_ceil(unsigned{N}));
  static constexpr int kPacks = (N + kWidth - 1) / kWidth;
  static constexpr int kStride = kPacks * kWidth;

 public:
  using Scalar = double;

  struct Square {
    using Scalar = double;
    static constexpr Index rows() { return N; }
    static constexpr Index size() { return Index{N} * kStride; }
    double* data() { return entries; }
    const double* data() const { return entries; }
    double& operator()(Index i, Index j) { return entries[i * kStride + j]; }
    const double& operator()(Index i, Index j) const { return entries[i * kStride + j]; }

    alignas(sizeof(double) * (N == 2 ? 4 : kWidth)) double entries[N * kStride];
  };

  explicit FixedAlgebra(Index /*size*/) {}

  Square zero() const { return {}; }
  auto view(auto& a) const { return Matrix::Map(a.data(), N, N, Eigen::OuterStride<>(kStride)); }

  void transpose(Square& c, const Square& a) const {
    if constexpr (N == 2) {
      const Four x = whole(a).lanes;
      whole(c).lanes = Four{x[0], x[2], x[1], x[3]};
    } else {
      transpose_entries(c, a);
    }
  }

  void multiply(Square& c, const Square& a, const Square& b) const { product<false>(c, a, b); }
  void multiply_add(Square& c, const Square& a, const Square& b) const { product<true>(c, a, b); }
  void symmetric_multiply_add(Square& c, const Square& a, const Square& b) const {
    product<true>(c, a, b);
  }

 private:
  // A whole 2×2 matrix fits in one register.
  using Four = Register<4>::Type;
  using Stored = Register<4>::Stored;
  static Stored& whole(Square& a) { return *reinterpret_cast<Stored*>(a.entries); }
  static const Stored& whole(const Square& a) {
    return *reinterpret_cast<const Stored*>(a.entries);
  }

  template <bool Add, int First = 0>
  static void product(Square& c, const Square& a, const Square& b) {
    if constexpr (N == 2) {
      const Four x = whole(a).lanes;
      const Four y = whole(b).lanes;
      Four sum = Four{x[0], x[0], x[2], x[2]} * Four{y[0], y[1], y[0], y[1]};
      if constexpr (Add) sum += whole(c).lanes;
      whole(c).lanes = sum + Four{x[1], x[1], x[3], x[3]} * Four{y[2], y[3], y[2], y[3]};
    } else {
      constexpr int kTiles = ((N - First) * kPacks + kAccumulators - 1) / kAccumulators;
      constexpr int kRows = (N - First + kTiles - 1) / kTiles;
      multiply_tile<kRows, kPacks, kWidth>(&c(First, 0), &a(First, 0), b.data(), N,
                                           {kStride, kStride, 1, kStride}, Add);
      if constexpr (First + kRows < N) product<Add, First + kRows>(c, a, b);
    }
  }
};

// For any size.
template <class T>
class TiledAlgebraOf {
 public:
  using Scalar = T;
  using Square = MatrixOf<T>;

  explicit TiledAlgebraOf(Index size);

  Square zero() const { return padded_matrix<T>(size_, size_); }
  auto view(auto& a) const { return a.leftCols(size_); }
  void transpose(Square& c, const Square& a) const;
  void mirror(Square& c) const;  // from the blocks on and below the diagonal to the rest

  void multiply(Square& c, const Square& a, const Square& b) const { whole_.set(c, a, b); }
  void multiply_add(Square& c, const Square& a, const Square& b) const { whole_.add(c, a, b); }
  void symmetric_multiply_add(Square& c, const Square& a, const Square& b) const {
    lower_.add(c, a, b);
    mirror(c);
  }

 private:
  Index size_;
  ProductOf<T> whole_, lower_;
};

extern template class TiledAlgebraOf<float>;
extern template class TiledAlgebraOf<double>;
using TiledAlgebra = TiledAlgebraOf<double>;

}  // namespace koopset
