#include "linalg/elementary.hpp"

#include <algorithm>
#include <functional>
#include <vector>

#include "linalg/algebra.hpp"
#include "linalg/schur.hpp"
#include "runtime/parallel.hpp"

namespace koopset {

template <class Scalar>
struct SchurMinors<Scalar>::Work {
  using Dense = MatrixOf<Scalar>;
  using Block = typename Schur<Scalar>::Block;

  Work(Index size, int order)
      : size(size),
        order(order),
        schur(size),
        matrix(size, size),
        product(size, size),
        moduli(size),
        determinant(order + 1),
        adjugate(order, PlainAlgebra<Scalar>(size).zero()) {}

  // The scale at which the m largest eigenvalues have product 1.
  double balancing_scale() {
    for (Index k = 0; k < size;) {
      const Block block = schur.block(k);
      for (Index i = 0; i < block.size; ++i) moduli[k++] = std::abs(block.eigenvalues[i]);
    }
    std::ranges::sort(moduli, std::greater{});
    double logarithm = 0;
    for (int k = 0; k < order; ++k) logarithm += std::log(std::max(moduli[k], 1e-40));
    return std::exp(-logarithm / order);
  }

  void restart_determinant() {
    std::ranges::fill(determinant, Scalar(0));
    determinant[0] = 1;
  }

  void extend_determinant(const Block& block) {
    for (int p = order; p > 0; --p) {
      determinant[p] += block.trace * determinant[p - 1];
      if (p > 1) determinant[p] += block.determinant * determinant[p - 2];
    }
  }

  // adj [[A, C], [0, B]] = [[adj A det B, -adj A C adj B], [0, det A adj B]], where A is the
  // leading k×k part of 1 + tT, and adj B = 1 + t slope.
  void extend_adjugate(Index k, const Block& block) {
    const Index b = block.size;
    const Dense& t = schur.triangle();
    Scalar slope[2][2] = {};
    if (b == 2) {
      slope[0][0] = t(k + 1, k + 1) * scale;
      slope[0][1] = t(k, k + 1) * -scale;
      slope[1][0] = t(k + 1, k) * -scale;
      slope[1][1] = t(k, k) * scale;
    }
    for (int p = order - 1; p >= 0; --p) {
      for (Index i = 0; i < b; ++i) adjugate[p](k + i, k + i) += determinant[p];
      if (p + 1 == order) continue;
      for (Index i = 0; i < b * b; ++i) {
        adjugate[p + 1](k + i / b, k + i % b) += slope[i / b][i % b] * determinant[p];
      }
      for (Index i = 0; i < k; ++i) {
        Scalar reach[2] = {};  // this row of adj A C
        for (Index j = 0; j < k; ++j) {
          const Scalar lead = adjugate[p](i, j);
          for (Index c = 0; c < b; ++c) reach[c] += lead * t(j, k + c);
          adjugate[p + 1](i, j) += lead * block.trace;
          if (p + 2 < order && b == 2) adjugate[p + 2](i, j) += lead * block.determinant;
        }
        for (Index c = 0; c < b; ++c) {
          adjugate[p + 1](i, k + c) -= reach[c] * scale;
          if (p + 2 >= order) continue;
          adjugate[p + 2](i, k + c) -= (reach[0] * slope[0][c] + reach[1] * slope[1][c]) * scale;
        }
      }
    }
  }

  Index size;
  int order;
  Schur<Scalar> schur;
  Dense matrix, product;
  std::vector<double> moduli;
  std::vector<Scalar> determinant;  // coefficients of det(1 + tT)
  std::vector<Dense> adjugate;      // coefficients of adj(1 + tT)
  Scalar scale = 1;
  bool factored = false;
};

template <class Scalar>
SchurMinors<Scalar>::SchurMinors(Index size, int order)
    : work_(std::make_unique<Work>(size, order)) {}

template <class Scalar>
SchurMinors<Scalar>::~SchurMinors() = default;

template <class Scalar>
MatrixOf<Scalar>& SchurMinors<Scalar>::matrix() {
  return work_->matrix;
}

template <class Scalar>
Minors<Scalar> SchurMinors<Scalar>::evaluate() {
  Work& w = *work_;
  const double coarse = unit_of(w.matrix);
  assign_scaled(w.matrix, coarse, w.matrix);
  w.factored = w.schur.compute(w.matrix, true);
  if (!w.factored) return {kNaN, 1, kNaN};
  const double fine = w.balancing_scale();
  w.scale = fine;
  w.restart_determinant();
  for (Index k = 0; k < w.size;) {
    const auto block = w.schur.block(k, w.scale);
    w.extend_determinant(block);
    k += block.size;
  }
  const auto& e = w.determinant;
  return {e[w.order], coarse * fine, static_cast<double>(e[1] * e[w.order - 1] / e[w.order])};
}

template <class Scalar>
const MatrixOf<Scalar>& SchurMinors<Scalar>::adjugate() {
  Work& w = *work_;
  if (!w.factored) {
    assign_scaled(w.matrix, kNaN, w.matrix);
    return w.matrix;
  }
  w.restart_determinant();
  for (auto& coefficient : w.adjugate) assign_zero(coefficient);
  for (Index k = 0; k < w.size;) {
    checkpoint();
    const auto block = w.schur.block(k, w.scale);
    w.extend_adjugate(k, block);
    w.extend_determinant(block);
    k += block.size;
  }
  const PlainAlgebra<Scalar> algebra(w.size);
  algebra.multiply(w.product, w.adjugate.back(), w.schur.transposed_basis());
  algebra.transpose(w.adjugate.back(), w.schur.transposed_basis());
  algebra.multiply(w.matrix, w.adjugate.back(), w.product);
  return w.matrix;
}

template class SchurMinors<double>;
template class SchurMinors<DoubleDouble>;

}  // namespace koopset
