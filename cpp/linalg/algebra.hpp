// An algebra stores and multiplies square matrices of one size. Algorithms are written once against
// this concept, and run on SIMD tiles, on stock Eigen products or in extended precision.
#pragma once

#include <algorithm>
#include <bit>
#include <vector>

#include "linalg/tile.hpp"
#include "linalg/types.hpp"
#include "runtime/parallel.hpp"

namespace koopset {

// A Square may carry zero padding; `view` gives its entries. An output never aliases an input.
template <class A>
concept Algebra = requires(const A algebra, typename A::Square c, const typename A::Square a) {
  typename A::Scalar;
  c = algebra.zero();
  algebra.view(c);
  algebra.transpose(c, a);
  algebra.multiply(c, a, a);
  algebra.multiply_add(c, a, a);
  algebra.symmetric_multiply_add(c, a, a);  // c and the product are known to be symmetric
};

template <Algebra A, class Entries>
typename A::Square load(const A& algebra, const Entries& entries) {
  typename A::Square square = algebra.zero();
  algebra.view(square) = entries.template cast<typename A::Scalar>();
  return square;
}

template <class T>
class EigenAlgebra {
 public:
  using Scalar = T;
  using Square = MatrixOf<T>;

  explicit EigenAlgebra(Index size) : size_(size) {}

  Square zero() const { return Square::Zero(size_, size_); }
  auto& view(auto& a) const { return a; }
  void transpose(Square& c, const Square& a) const { c = a.transpose(); }

  void multiply(Square& c, const Square& a, const Square& b) const {
    c.setZero();
    multiply_add(c, a, b);
  }

  void multiply_add(Square& c, const Square& a, const Square& b) const {
    constexpr Index kBand = 64;  // one large product in extended precision takes seconds
    for (Index row = 0; row < size_; row += kBand) {
      checkpoint();
      const Index rows = std::min(kBand, size_ - row);
      c.middleRows(row, rows).noalias() += a.middleRows(row, rows) * b;
    }
  }

  void symmetric_multiply_add(Square& c, const Square& a, const Square& b) const {
    multiply_add(c, a, b);
  }

 private:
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
  using Square = Eigen::Matrix<double, N, kStride, Eigen::RowMajor>;

  explicit FixedAlgebra(Index /*size*/) {}

  Square zero() const { return Square::Zero(); }
  auto view(auto& a) const { return a.template leftCols<N>(); }
  void transpose(Square& c, const Square& a) const { view(c) = view(a).transpose(); }

  void multiply(Square& c, const Square& a, const Square& b) const { product<false>(c, a, b); }
  void multiply_add(Square& c, const Square& a, const Square& b) const { product<true>(c, a, b); }
  void symmetric_multiply_add(Square& c, const Square& a, const Square& b) const {
    product<true>(c, a, b);
  }

 private:
  template <bool Add, int First = 0>
  static void product(Square& c, const Square& a, const Square& b) {
    constexpr int kTiles = ((N - First) * kPacks + kAccumulators - 1) / kAccumulators;
    constexpr int kRows = (N - First + kTiles - 1) / kTiles;
    multiply_tile<kRows, kPacks, Add, kWidth>(&c(First, 0), &a(First, 0), b.data(), N, kStride);
    if constexpr (First + kRows < N) product<Add, First + kRows>(c, a, b);
  }
};

// A whole 2×2 matrix fits in one register.
template <>
class FixedAlgebra<2> {
 public:
  using Scalar = double;
  using Square = Eigen::Matrix<double, 2, 2, Eigen::RowMajor>;

  explicit FixedAlgebra(Index /*size*/) {}

  Square zero() const { return Square::Zero(); }
  auto& view(auto& a) const { return a; }
  void transpose(Square& c, const Square& a) const {
    const Four x = stored(a).lanes;
    stored(c).lanes = Four{x[0], x[2], x[1], x[3]};
  }

  void multiply(Square& c, const Square& a, const Square& b) const { product<false>(c, a, b); }
  void multiply_add(Square& c, const Square& a, const Square& b) const { product<true>(c, a, b); }
  void symmetric_multiply_add(Square& c, const Square& a, const Square& b) const {
    product<true>(c, a, b);
  }

 private:
  using Four = Register<4>::Type;
  using Stored = Register<4>::Stored;

  static Stored& stored(Square& a) { return *reinterpret_cast<Stored*>(a.data()); }
  static const Stored& stored(const Square& a) {
    return *reinterpret_cast<const Stored*>(a.data());
  }

  template <bool Add>
  [[gnu::always_inline]] static void product(Square& c, const Square& a, const Square& b) {
    const Four x = stored(a).lanes;
    const Four y = stored(b).lanes;
    Four sum = Four{x[0], x[0], x[2], x[2]} * Four{y[0], y[1], y[0], y[1]};
    if constexpr (Add) sum += stored(c).lanes;
    stored(c).lanes = sum + Four{x[1], x[1], x[3], x[3]} * Four{y[2], y[3], y[2], y[3]};
  }
};

// For any size: the matrix is cut once into register tiles of nearly equal size, so that no
// product ends on a thin, latency-bound remainder.
class TiledAlgebra {
 public:
  using Scalar = double;
  using Square = Matrix;

  explicit TiledAlgebra(Index size);

  Square zero() const { return Square::Zero(size_, stride_); }
  auto view(auto& a) const { return a.leftCols(size_); }
  void transpose(Square& c, const Square& a) const;

  void multiply(Square& c, const Square& a, const Square& b) const { apply(set_, c, a, b); }
  void multiply_add(Square& c, const Square& a, const Square& b) const { apply(add_, c, a, b); }
  void symmetric_multiply_add(Square& c, const Square& a, const Square& b) const;

 private:
  struct Tile {
    void (*product)(double*, const double*, const double*, Index, Index);
    Index row_offset;
    Index column;
  };

  void apply(const std::vector<Tile>& tiles, Square& c, const Square& a, const Square& b) const;

  Index size_;
  Index stride_;
  std::vector<Tile> set_, add_, add_lower_;
};

}  // namespace koopset
