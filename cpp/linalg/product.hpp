// Matrix products of any shape on SIMD tiles. They allocate nothing, and compile no Eigen product.
#pragma once

#include <cstdint>
#include <vector>

#include "linalg/tile.hpp"
#include "linalg/types.hpp"

namespace koopset {

// The length in memory of a row with this many entries. The rest is padding.
Index padded_width(Index columns, Index lanes = kLanes);

// Zeros, with the padding that a Product expects. The entries are the leftmost `columns`.
template <class T = double>
[[gnu::noinline]] MatrixOf<T> padded_matrix(Index rows, Index columns) {
  return MatrixOf<T>::Zero(rows, padded_width(columns, kLanesOf<T>));
}

// c (rows × columns) from a (rows × depth) and b (depth × columns), all three padded and row-major.
// The padding of b decides that of c, and nothing else. c aliases neither factor.
//
// c is cut once into register tiles of nearly equal size, so that no product ends on a thin,
// latency-bound remainder.
template <class T>
class ProductOf {
 public:
  enum class Left : std::uint8_t { kPlain, kTransposed };  // a is then stored as depth × rows
  enum class Part : std::uint8_t { kWhole, kLower };       // the blocks on and below the diagonal

  ProductOf(Index rows, Index columns, Index depth, Left left = Left::kPlain,
            Part part = Part::kWhole);

  void operator()(T* c, const T* a, const T* b, bool add) const;

  void set(MatrixOf<T>& c, const MatrixOf<T>& a, const MatrixOf<T>& b) const {
    (*this)(c.data(), a.data(), b.data(), false);
  }
  void add(MatrixOf<T>& c, const MatrixOf<T>& a, const MatrixOf<T>& b) const {
    (*this)(c.data(), a.data(), b.data(), true);
  }

 private:
  // Equal tiles, one below the other.
  struct Strip {
    void (*multiply)(T*, const T*, const T*, Index, Index, const Strides&, bool);
    Index c_offset, a_offset, column, tiles;
  };

  void cut_panel(Index row, Index end, Index column, Index packs, Part part);
  void in_blocks(T* c, const T* a, const T* b, bool add) const;

  Index depth_;
  Strides strides_;
  bool blocked_;
  std::vector<Strip> strips_;
};

extern template class ProductOf<float>;
extern template class ProductOf<double>;
using Product = ProductOf<double>;

}  // namespace koopset
