// Sums and solves normal equations in a fixed order, which a threaded BLAS does not promise.
#pragma once

#include <cmath>

#include "linalg/tile.hpp"
#include "linalg/types.hpp"

namespace koopset {

inline constexpr Index kGramBlock = Index{4} * kLanes;

// The row length that `add_gram` needs for so many columns.
inline Index gram_stride(Index columns) {
  return (columns + kGramBlock - 1) / kGramBlock * kGramBlock;
}

// Adds AᵀA to the upper triangle of `gram`. A has `count` rows, each as long as those of `gram`.
inline void add_gram(Matrix& gram, const double* rows, Index count, Index columns) {
  using Stored = Register<kLanes>::Stored;
  constexpr Index kWide = Index{2} * kLanes;
  const Index stride = gram.cols();
  for (Index j = 0; j < columns; j += kWide) {
    for (Index i = 0; i < std::min(j + kWide, columns); i += 4) {
      Pack sum[4][2] = {};
      for (const double* row = rows; row < rows + count * stride; row += stride) {
        const auto* right = reinterpret_cast<const Stored*>(row + j);
#pragma GCC unroll 4
        for (Index k = 0; k < 4; ++k) {
          sum[k][0] += row[i + k] * right[0].lanes;
          sum[k][1] += row[i + k] * right[1].lanes;
        }
      }
#pragma GCC unroll 4
      for (Index k = 0; k < 4; ++k) {
        auto* out = reinterpret_cast<Stored*>(&gram(i + k, j));
        out[0].lanes += sum[k][0];
        out[1].lanes += sum[k][1];
      }
    }
  }
}

// Replaces each row b of `sides` with A⁻¹ b, by Cholesky. An unknown whose column depends on the
// earlier ones, to within rounding, gets 0.
inline void solve_normal(Matrix a, Matrix& sides) {
  const Index size = a.rows();
  Vector inverse(size);
  for (Index i = 0; i < size; ++i) {
    for (Index j = 0; j < i; ++j) {
      a(i, j) = (a(i, j) - a.row(i).head(j).dot(a.row(j).head(j))) * inverse[j];
    }
    const double pivot = a(i, i) - a.row(i).head(i).squaredNorm();
    inverse[i] = pivot > 1e-14 * a(i, i) ? 1 / std::sqrt(pivot) : 0;
  }
  for (auto x : sides.rowwise()) {
    for (Index i = 0; i < size; ++i) x[i] = (x[i] - a.row(i).head(i).dot(x.head(i))) * inverse[i];
    for (Index i = size - 1; i >= 0; --i) {
      x[i] *= inverse[i];
      x.head(i) -= x[i] * a.row(i).head(i);
    }
  }
}

}  // namespace koopset
