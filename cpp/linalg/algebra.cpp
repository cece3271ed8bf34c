#include "linalg/algebra.hpp"

#include <array>
#include <utility>

namespace koopset {
namespace {

constexpr int kMaxRows = 8;
constexpr int kMaxPacks = 3;
constexpr Index kSymmetryPays = 24;  // below this, mirroring costs what the skipped tiles save
constexpr Index kSlowProduct = 128;

template <int Rows, int Packs, bool Add>
void tile_product(double* c, const double* a, const double* b, Index depth, Index stride) {
  if constexpr (Rows * Packs <= kAccumulators) {
    multiply_tile<Rows, Packs, Add>(c, a, b, depth, stride);
  }
}

template <bool Add>
auto product_for(Index rows, Index packs) {
  static constexpr auto kTable = []<int... I>(std::integer_sequence<int, I...>) {
    return std::array{&tile_product<I % kMaxRows + 1, I / kMaxRows + 1, Add>...};
  }(std::make_integer_sequence<int, kMaxRows * kMaxPacks>{});
  return kTable[(packs - 1) * kMaxRows + rows - 1];
}

Index ceil_divide(Index a, Index b) { return (a + b - 1) / b; }

Index padded(Index size) {
  constexpr Index kLine = 8;
  if (size < 32) return ceil_divide(size, kLanes) * kLanes;
  // An odd number of cache lines in a row spreads a column panel over all cache sets.
  return (ceil_divide(size, kLine) | 1) * kLine;
}

}  // namespace

TiledAlgebra::TiledAlgebra(Index size) : size_(size), stride_(padded(size)) {
  const Index all_packs = ceil_divide(size, kLanes);
  for (Index pack = 0, packs = 0; pack < all_packs; pack += packs) {
    packs = all_packs - pack <= kMaxPacks ? all_packs - pack : 2;
    const Index tallest = std::min<Index>(kMaxRows, kAccumulators / packs);
    const Index column = pack * kLanes;
    for (Index row = 0, rows = 0; row < size; row += rows) {
      rows = ceil_divide(size - row, ceil_divide(size - row, tallest));
      set_.push_back({product_for<false>(rows, packs), row * stride_, column});
      add_.push_back({product_for<true>(rows, packs), row * stride_, column});
      if (row + rows > column) add_lower_.push_back(add_.back());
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

void TiledAlgebra::symmetric_multiply_add(Square& c, const Square& a, const Square& b) const {
  if (size_ < kSymmetryPays) {
    apply(add_, c, a, b);
    return;
  }
  apply(add_lower_, c, a, b);
  for (Index i = 0; i < size_; ++i) {
    for (Index j = i + 1; j < size_; ++j) c(i, j) = c(j, i);
  }
}

}  // namespace koopset
