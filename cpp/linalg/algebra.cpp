#include "linalg/algebra.hpp"

namespace koopset {

// A panel of b is split into its high and its low parts, so that the loop over its columns fills
// the registers. Each sum gathers its rounding errors in a second double, and is normalised once a
// panel (Ogita, Rump and Oishi, 2005, "Accurate Sum and Dot Product").
void add_extended_product(DoubleDouble* c, const DoubleDouble* a, const DoubleDouble* b,
                          Index size) {
  constexpr Index kWidth = 8;
  constexpr Index kDepth = 32;
  for (Index first = 0; first < size; first += kDepth) {
    const Index depth = std::min(kDepth, size - first);
    for (Index column = 0; column < size; column += kWidth) {
      checkpoint();
      const Index width = std::min(kWidth, size - column);
      double high[kDepth][kWidth];
      double low[kDepth][kWidth];
      for (Index k = 0; k < depth; ++k) {
        for (Index j = 0; j < kWidth; ++j) {
          const DoubleDouble entry = j < width ? b[(first + k) * size + column + j] : 0;
          high[k][j] = entry.high;
          low[k][j] = entry.low;
        }
      }
      for (Index i = 0; i < size; ++i) {
        double sums[kWidth] = {};
        double errors[kWidth] = {};
        for (Index k = 0; k < depth; ++k) {
          const DoubleDouble factor = a[i * size + first + k];
#pragma GCC unroll 1  // or it is unrolled before it can be vectorised
          for (Index j = 0; j < kWidth; ++j) {
            const double product = factor.high * high[k][j];
            const double rest = std::fma(factor.high, high[k][j], -product) +
                                (factor.high * low[k][j] + factor.low * high[k][j]);
            const double sum = sums[j] + product;
            const double share = sum - sums[j];
            errors[j] += ((sums[j] - (sum - share)) + (product - share)) + rest;
            sums[j] = sum;
          }
        }
        for (Index j = 0; j < width; ++j) c[i * size + column + j] += {sums[j], errors[j]};
      }
    }
  }
}

template <class T>
TiledAlgebraOf<T>::TiledAlgebraOf(Index size)
    : size_(size),
      whole_(size, size, size),
      lower_(size, size, size, ProductOf<T>::Left::kPlain, ProductOf<T>::Part::kLower) {}

// The last block of a row or a column overlaps its neighbour, so that it stays within the matrix.
template <class T>
void TiledAlgebraOf<T>::transpose(Square& c, const Square& a) const {
  if (size_ < kTileOf<T>) return transpose_entries(c, a);
  for (Index row = 0; row < size_; row += kTileOf<T>) {
    const Index i = std::min(row, size_ - kTileOf<T>);
    for (Index column = 0; column < size_; column += kTileOf<T>) {
      const Index j = std::min(column, size_ - kTileOf<T>);
      transpose_tile(&c(i, j), &a(j, i), c.cols());
    }
  }
}

template <class T>
void TiledAlgebraOf<T>::mirror(Square& c) const {
  for (Index row = kTileOf<T>; row < size_; row += kTileOf<T>) {
    const Index i = std::min(row, size_ - kTileOf<T>);
    for (Index j = 0; j < row; j += kTileOf<T>) transpose_tile(&c(j, i), &c(i, j), c.cols());
  }
}

template class TiledAlgebraOf<float>;
template class TiledAlgebraOf<double>;

}  // namespace koopset
