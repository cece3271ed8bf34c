// e_m(M): the sum of M's principal m×m minors, and its derivative.
#pragma once

#include <cmath>
#include <memory>

#include "linalg/double_double.hpp"
#include "linalg/types.hpp"

namespace koopset {

// e_m(M) = value / unit^m, where `unit` is chosen so that `value` cannot overflow.
template <class Scalar>
struct Minors {
  Scalar value = 0;  // e_m(unit M)
  double unit = 1;
  double condition = 0;  // e_1 e_{m-1} / e_m: for a positive M, how far rounding is amplified
};

// Any order, through the real Schur form T. det(1 + tT) and adj(1 + tT) are built as polynomials in
// t, one diagonal block at a time. There is no division, so singular and defective M are ordinary.
template <class Scalar>
class SchurMinors {
 public:
  SchurMinors(Index size, int order);
  ~SchurMinors();

  MatrixOf<Scalar>& matrix();  // the input of evaluate()
  Minors<Scalar> evaluate();
  const MatrixOf<Scalar>& adjugate();

 private:
  struct Work;
  std::unique_ptr<Work> work_;
};

// Its matrices may have columns of zero padding.
template <class Scalar>
class ElementarySymmetric {
 public:
  ElementarySymmetric(Index size, int order)
      : order_(order),
        schur_(order > 2 ? std::make_unique<SchurMinors<Scalar>>(size, order) : nullptr) {}

  template <class M>
  const Minors<Scalar>& evaluate(const M& m, const M& transposed) {
    if (schur_) {
      schur_->matrix() = m.leftCols(m.rows());
      return minors_ = schur_->evaluate();
    }
    const auto largest = static_cast<double>(m.cwiseAbs().maxCoeff());
    const Scalar unit = largest > 0 ? 1 / largest : 1;
    trace_ = m.trace() * unit;
    minors_ = {trace_, static_cast<double>(unit), 1};
    if (order_ == 2) {
      const Scalar cross = (m * unit).cwiseProduct(transposed * unit).sum();
      minors_.value = (trace_ * trace_ - cross) * 0.5;
      minors_.condition = static_cast<double>(trace_ * trace_) / static_cast<double>(minors_.value);
    }
    return minors_;
  }

  // out = weight (∂value/∂M)ᵀ, for the M last evaluated.
  template <class M>
  void derivative(const M& m, Scalar weight, M& out) {
    weight *= minors_.unit;
    if (schur_) {
      out.leftCols(m.rows()) = schur_->adjugate() * weight;
    } else if (order_ == 2) {
      out = (m * Scalar(minors_.unit)) * -weight;
      out.diagonal().array() += weight * trace_;
    } else {
      out.setZero();
      out.diagonal().setConstant(weight);
    }
  }

 private:
  int order_;
  std::unique_ptr<SchurMinors<Scalar>> schur_;
  Minors<Scalar> minors_;
  Scalar trace_ = 0;
};

}  // namespace koopset
