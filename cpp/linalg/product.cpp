#include "linalg/product.hpp"

#include <algorithm>
#include <array>
#include <cstring>
#include <type_traits>
#include <utility>

#include "runtime/parallel.hpp"

namespace koopset {
namespace {

constexpr int kTallestTile = 8;
constexpr int kWidestTile = 8;
constexpr int kPanelPacks = 3;
template <class T>
constexpr Index kPanelWidth = Index{kPanelPacks} * kLanesOf<T>;
constexpr Index kPanelDepth = 2048 / kPanelWidth<double>;  // half of a level-1 cache
constexpr Index kBlockRows = 240;  // of a, at that depth, stay in a level-2 cache

// Up to this width, working out a tile's addresses would take a tenth of its time, so they are
// fixed at compile time.
constexpr Index kShortWidth = 16;

// One or two rows need a wide tile to keep enough sums in flight. Single precision serves large
// squares, and is spared the time that those tiles take to compile.
template <class T>
constexpr int widest_tile(Index rows) {
  if (std::is_same_v<T, float>) return kPanelPacks;
  return std::max(kPanelPacks, kWidestTile / static_cast<int>(std::min<Index>(rows, kWidestTile)));
}

template <class T, int Rows, int Packs, bool Short>
void strip_product(T* c, const T* a, const T* b, Index depth, Index tiles, const Strides& given,
                   bool add) {
  if constexpr (Rows * Packs <= kAccumulators && Packs <= widest_tile<T>(Rows) &&
                (!Short || Packs <= kShortWidth / kLanesOf<T>)) {
    const Strides strides = Short ? Strides{kShortWidth, kShortWidth, 1, kShortWidth} : given;
    for (; tiles > 0; --tiles, c += Rows * strides.c, a += Rows * strides.a_row) {
      // A long sum belongs to a large c, which comes from far away.
      for (Index i = 0; !Short && depth >= kPanelDepth / 2 && i < Rows; ++i) {
        for (Index j = 0; j < Packs; ++j) __builtin_prefetch(c + i * strides.c + j * kLanesOf<T>);
      }
      multiply_tile<Rows, Packs, kLanesOf<T>>(c, a, b, depth, strides, add);
    }
  }
}

template <class T>
auto strip_product_for(Index rows, Index packs, bool is_short) {
  static constexpr auto kTable = []<int... I>(std::integer_sequence<int, I...>) {
    return std::array{
        &strip_product<T, I / 2 % kTallestTile + 1, I / 2 / kTallestTile + 1, I % 2 == 1>...};
  }(std::make_integer_sequence<int, 2 * kTallestTile * widest_tile<T>(1)>{});
  return kTable[((packs - 1) * kTallestTile + rows - 1) * 2 + (is_short ? 1 : 0)];
}

Index ceil_divide(Index a, Index b) { return (a + b - 1) / b; }

// The first of the fewest nearly equal parts, each at most `most`, that `left` can be cut into.
Index even_part(Index left, Index most) { return ceil_divide(left, ceil_divide(left, most)); }

}  // namespace

Index padded_width(Index columns, Index lanes) {
  const Index line = 8 * lanes / kLanes;  // entries in a cache line
  if (columns <= kShortWidth) return kShortWidth;
  if (columns < 4 * line) return ceil_divide(columns, lanes) * lanes;
  // An odd number of cache lines in a row spreads a column panel over all cache sets.
  return (ceil_divide(columns, line) | 1) * line;
}

template <class T>
ProductOf<T>::ProductOf(Index rows, Index columns, Index depth, Left left, Part part)
    : depth_(depth),
      strides_{padded_width(columns, kLanesOf<T>),
               left == Left::kPlain ? padded_width(depth, kLanesOf<T>) : 1,
               left == Left::kPlain ? 1 : padded_width(rows, kLanesOf<T>),
               padded_width(columns, kLanesOf<T>)},
      blocked_(std::min({rows, columns, depth}) >= kBlockRows) {
  const Index all_packs = ceil_divide(columns, kLanesOf<T>);
  for (Index row = 0, end = 0; row < rows; row = end) {
    end = blocked_ ? std::min(row + kBlockRows, rows) : rows;
    for (Index pack = 0, packs = 0; pack < all_packs; pack += packs) {
      packs = even_part(all_packs - pack, widest_tile<T>(rows));
      cut_panel(row, end, pack * kLanesOf<T>, packs, part);
    }
  }
}

template <class T>
void ProductOf<T>::cut_panel(Index row, Index end, Index column, Index packs, Part part) {
  const bool is_short = strides_.c == kShortWidth && strides_.a_row == kShortWidth;
  const Index tallest = std::min<Index>(kTallestTile, kAccumulators / packs);
  if (part == Part::kLower) row = std::max(row, column);
  for (Index height = 0, first = row; row < end; row += height) {
    height = even_part(end - row, tallest);
    const Index reach =
        part == Part::kLower ? ceil_divide(row + height - column, kLanesOf<T>) : packs;
    const auto multiply = strip_product_for<T>(height, std::min(packs, reach), is_short);
    if (row == first || multiply != strips_.back().multiply) {
      strips_.push_back({multiply, row * strides_.c + column, row * strides_.a_row, column, 0});
    }
    ++strips_.back().tiles;
  }
}

template <class T>
void ProductOf<T>::operator()(T* c, const T* a, const T* b, bool add) const {
  if (blocked_) return in_blocks(c, a, b, add);
  for (const Strip& s : strips_) {
    s.multiply(c + s.c_offset, a + s.a_offset, b + s.column, depth_, s.tiles, strides_, add);
  }
}

// A panel of b is copied to one piece of memory, which stays in the nearest cache while a passes.
template <class T>
void ProductOf<T>::in_blocks(T* c, const T* a, const T* b, bool add) const {
  alignas(64) T panel[kPanelDepth * kPanelWidth<T>];
  const Strides strides{strides_.c, strides_.a_row, strides_.a_column, kPanelWidth<T>};
  for (Index first = 0, depth = 0; first < depth_; first += depth) {
    checkpoint();
    depth = even_part(depth_ - first, kPanelDepth);
    Index copied = -1;
    Index start = 0;
    for (const Strip& s : strips_) {
      if (std::exchange(copied, s.column) != s.column) {
        start = std::min(s.column, strides_.b - kPanelWidth<T>);  // never past the end of a row
        for (Index k = 0; k < depth; ++k) {
          const T* row = b + (first + k) * strides_.b + start;
          std::memcpy(panel + k * kPanelWidth<T>, row, kPanelWidth<T> * sizeof(T));
        }
      }
      s.multiply(c + s.c_offset, a + s.a_offset + first * strides_.a_column,
                 panel + (s.column - start), depth, s.tiles, strides, add || first > 0);
    }
  }
}

template class ProductOf<float>;
template class ProductOf<double>;

}  // namespace koopset
