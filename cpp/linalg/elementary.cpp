#include "linalg/elementary.hpp"

#include <algorithm>
#include <functional>
#include <vector>

#include "linalg/schur.hpp"
#include "runtime/parallel.hpp"

namespace koopset {

template <class Scalar>
struct SchurMinors<Scalar>::Work {
  using Dense = typename Schur<Scalar>::Dense;
  using Block = typename Schur<Scalar>::Block;

  Work(Index size, int order)
      : size(size),
        order(order),
        schur(size),
        matrix(size, size),
        coupling(size, 2),
        moduli(size),
        determinant(order + 1),
        adjugate(order, Dense(size, size)) {}

  // The scale at which the m largest eigenvalues have product 1.
  double balancing_scale() {
    for (Index k = 0; k < size;) {
      const Block block = schur.block(k);
      for (Index i = 0; i < block.size; ++i) moduli[k++] = std::abs(block.eigenvalue());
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
    Eigen::Matrix<Scalar, 2, 2> storage = Eigen::Matrix<Scalar, 2, 2>::Zero();
    auto slope = storage.topLeftCorner(b, b);
    if (b == 2) {
      slope = t.block(k, k, 2, 2) * -scale;
      slope.diagonal().array() += block.trace;
    }
    auto reach = coupling.topLeftCorner(k, b);
    for (int p = order - 1; p >= 0; --p) {
      const auto lead = adjugate[p].topLeftCorner(k, k);
      adjugate[p].block(k, k, b, b).diagonal().array() += determinant[p];
      if (p + 1 < order) {
        reach = lead.lazyProduct(t.block(0, k, k, b));
        reach *= scale;
        adjugate[p + 1].topLeftCorner(k, k) += lead * block.trace;
        adjugate[p + 1].block(0, k, k, b) -= reach;
        adjugate[p + 1].block(k, k, b, b) += slope * determinant[p];
      }
      if (p + 2 < order && b == 2) {
        adjugate[p + 2].topLeftCorner(k, k) += lead * block.determinant;
        adjugate[p + 2].block(0, k, k, b) -= reach.lazyProduct(slope);
      }
    }
  }

  Index size;
  int order;
  Schur<Scalar> schur;
  MatrixOf<Scalar> matrix;
  Dense coupling;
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
  // Powers of two scale exactly, so that `unit` describes what was done to the last bit.
  const auto largest = static_cast<double>(w.matrix.cwiseAbs().maxCoeff());
  const double coarse = std::isnormal(largest) ? std::exp2(-std::logb(largest)) : 1;
  w.matrix *= Scalar(coarse);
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
  if (!w.factored) return w.matrix.setConstant(kNaN);
  w.restart_determinant();
  for (auto& coefficient : w.adjugate) coefficient.setZero();
  for (Index k = 0; k < w.size;) {
    checkpoint();
    const auto block = w.schur.block(k, w.scale);
    w.extend_adjugate(k, block);
    w.extend_determinant(block);
    k += block.size;
  }
  w.adjugate.front() = w.schur.basis().lazyProduct(w.adjugate.back());
  return w.matrix = w.adjugate.front().lazyProduct(w.schur.basis().transpose());
}

template class SchurMinors<double>;
template class SchurMinors<DoubleDouble>;

}  // namespace koopset
