#include "linalg/algebra.hpp"

#include <array>
#include <utility>

namespace koopset {
namespace {

constexpr int kMaxRows = 8;
constexpr int kMaxPacks = 3;
constexpr Index kSlowProduct = 128;

// Up to this stride, working out a tile's addresses would take a tenth of its time, so they are
// fixed at compile time.
constexpr Index kShortStride = 16;

template <int Rows, int Packs, bool Add, bool Short>
void tile_product(double* c, const double* a, const double* b, Index depth, Index stride) {
  if constexpr (Rows * Packs <= kAccumulators && (!Short || Packs <= kShortStride / kLanes)) {
    multiply_tile<Rows, Packs, Add>(c, a, b, depth, Short ? kShortStride : stride);
  }
}

template <bool Add>
auto product_for(Index rows, Index packs, Index stride) {
  static constexpr auto kTable = []<int... I>(std::integer_sequence<int, I...>) {
    return std::array{std::array{&tile_product<I % kMaxRows + 1, I / kMaxRows + 1, Add, false>,
                                 &tile_product<I % kMaxRows + 1, I / kMaxRows + 1, Add, true>}...};
  }(std::make_integer_sequence<int, kMaxRows * kMaxPacks>{});
  return kTable[(packs - 1) * kMaxRows + rows - 1][stride == kShortStride ? 1 : 0];
}

Index ceil_divide(Index a, Index b) { return (a + b - 1) / b; }

Index padded(Index size) {
  constexpr Index kLine = 8;
  if (size <= kShortStride) return kShortStride;
  if (size < 32) return ceil_divide(size, kLanes) * kLanes;
  // An odd number of cache lines in a row spreads a column panel over all cache sets.
  return (ceil_divide(size, kLine) | 1) * kLine;
}

}  // namespace

TiledAlgebra::TiledAlgebra(Index size) : size_(size), stride_(padded(size)) {
  const Index all_packs = ceil_divide(size, kLanes);
  for (Index pack = 0, packs = 0; pack < all_packs; pack += packs) {
    const Index left = all_packs - pack;
    packs = left == kMaxPacks + 1 ? 2 : std::min<Index>(left, kMaxPacks);
    const Index tallest = std::min<Index>(kMaxRows, kAccumulators / packs);
    const Index column = pack * kLanes;
    for (Index row = 0, rows = 0; row < size; row += rows) {
      rows = ceil_divide(size - row, ceil_divide(size - row, tallest));
      set_.push_back({product_for<false>(rows, packs, stride_), row * stride_, column});
      add_.push_back({product_for<true>(rows, packs, stride_), row * stride_, column});
      if (row + rows <= column) continue;
      const Index lower = std::min(packs, ceil_divide(row + rows - column, kLanes));
      add_lower_.push_back({product_for<true>(rows, lower, stride_), row * stride_, column});
    }
  }
}

void TiledAlgebra::apply(const std::vector<Tile>& tiles, Square& c, const Square& a,
                         const Square& b) const {
  if (size_ >= kSlowProduct) checkpoint();
  for (const Tile& tile : tiles) {
    tile.product(c.data() + tile.row_offset + tile.column, a.data() + tile.row_offset,
                 b.data() + tile.column, size_, stride_);
  }
}

// The last block of a row or a column overlaps its neighbour, so that it stays within the matrix.
void TiledAlgebra::transpose(Square& c, const Square& a) const {
  if (size_ < kLanes) {
    view(c) = view(a).transpose();
    return;
  }
  for (Index row = 0; row < size_; row += kLanes) {
    const Index i = std::min(row, size_ - kLanes);
    for (Index column = 0; column < size_; column += kLanes) {
      const Index j = std::min(column, size_ - kLanes);
      transpose_tile(&c(i, j), &a(j, i), stride_);
    }
  }
}

// The tiles reach the blocks on and below the diagonal, and the rest are mirrored.
void TiledAlgebra::symmetric_multiply_add(Square& c, const Square& a, const Square& b) const {
  apply(add_lower_, c, a, b);
  for (Index row = kLanes; row < size_; row += kLanes) {
    const Index i = std::min(row, size_ - kLanes);
    for (Index j = 0; j < row; j += kLanes) transpose_tile(&c(j, i), &c(i, j), stride_);
  }
}

}  // namespace koopset
