// A sparse matrix that acts on every scenario at once, with a scenario in each column.
#pragma once

#include <utility>

#include "linalg/types.hpp"

namespace koopset::mpc {

using View = Matrix::ConstMapType;

struct Sparse {
  Indices starts, columns;  // compressed rows
  Vector values;

  Index rows() const { return starts.size() - 1; }

  // out += this · x, in as many columns as out has.
  template <class In, class Out>
  void add_product(const In& x, Out& out) const {
    Index s = 0;
    for (; s + 32 <= out.cols(); s += 32) add_block<32>(x, out, s);
    for (; s + 4 <= out.cols(); s += 4) add_block<4>(x, out, s);
    for (; s < out.cols(); ++s) add_block<1>(x, out, s);
  }

  template <class Visit>
  void each(const Visit& visit) const {
    for (Index row = 0; row < rows(); ++row) {
      for (Index k = starts[row]; k < starts[row + 1]; ++k) visit(row, columns[k], k);
    }
  }

 private:
  template <int Width, class In, class Out>
  void add_block(const In& x, Out& out, Index first) const {
    using Lanes = Eigen::Array<double, Width, 1>;
    for (Index row = 0; row < rows(); ++row) {
      Eigen::Map<Lanes> target(out.data() + row * out.cols() + first);
      Lanes sum = target;
      for (Index k = starts[row]; k < starts[row + 1]; ++k) {
        sum += values[k] * Eigen::Map<const Lanes>(x.data() + columns[k] * x.cols() + first);
      }
      target = sum;
    }
  }
};

}  // namespace koopset::mpc
