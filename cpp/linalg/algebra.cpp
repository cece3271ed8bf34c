#include "linalg/algebra.hpp"

namespace koopset {

TiledAlgebra::TiledAlgebra(Index size)
    : size_(size),
      whole_(size, size, size),
      lower_(size, size, size, Product::Left::kPlain, Product::Part::kLower) {}

// The last block of a row or a column overlaps its neighbour, so that it stays within the matrix.
void TiledAlgebra::transpose(Square& c, const Square& a) const {
  if (size_ < kLanes) return transpose_entries(c, a);
  for (Index row = 0; row < size_; row += kLanes) {
    const Index i = std::min(row, size_ - kLanes);
    for (Index column = 0; column < size_; column += kLanes) {
      const Index j = std::min(column, size_ - kLanes);
      transpose_tile(&c(i, j), &a(j, i), c.cols());
    }
  }
}

void TiledAlgebra::mirror(Square& c) const {
  for (Index row = kLanes; row < size_; row += kLanes) {
    const Index i = std::min(row, size_ - kLanes);
    for (Index j = 0; j < row; j += kLanes) transpose_tile(&c(j, i), &c(i, j), c.cols());
  }
}

}  // namespace koopset
