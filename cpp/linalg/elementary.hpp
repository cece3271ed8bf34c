// e_m(M): the sum of M's principal m×m minors, and its derivative.
#pragma once

#include <cmath>
#include <memory>

#include "linalg/double_double.hpp"
#include "linalg/entries.hpp"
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
  const Minors<Scalar>& evaluate(const M& m) {
    if (schur_) {
      each_entry(m, [&](Index i, Index j) { schur_->matrix()(i, j) = m(i, j); });
      return minors_ = schur_->evaluate();
    }
    constexpr double kSafe = 1e60;  // products of a few such values stay in range
    const double size = closed_form(m, 1);
    if (!(1 / kSafe < size && size < kSafe)) closed_form(m, unit_of(m));
    return minors_;
  }

  // out = weight (∂value/∂M)ᵀ, for the M last evaluated.
  template <class M>
  void derivative(const M& m, Scalar weight, M& out) {
    if (schur_) {
      const MatrixOf<Scalar>& adjugate = schur_->adjugate();
      each_entry(m,
                 [&](Index i, Index j) { out(i, j) = adjugate(i, j) * (weight * minors_.unit); });
    } else if (order_ == 2) {
      // In two steps, since the unit's square may be out of range.
      if (minors_.unit != 1) assign_scaled(out, minors_.unit, m);
      assign_scaled(out, weight * -minors_.unit, minors_.unit != 1 ? out : m);
      add_to_diagonal(out, weight * minors_.unit * trace_);
    } else {
      assign_zero(out);
      add_to_diagonal(out, weight * minors_.unit);
    }
  }

 private:
  static void each_entry(const auto& m, const auto& visit) {
    for (Index i = 0; i < m.rows(); ++i) {
      for (Index j = 0; j < m.rows(); ++j) visit(i, j);
    }
  }

  // Orders 1 and 2. Returns the size of the terms.
  template <class M>
  [[gnu::always_inline]] double closed_form(const M& m, double unit) {
    trace_ = trace(m) * unit;
    minors_ = {trace_, unit, 1};
    const auto square = static_cast<double>(trace_ * trace_);
    if (order_ == 1) return square;
    Scalar value = 0;
    Scalar above = m(0, 0) * unit;
    for (Index i = 1; i < m.rows(); ++i) {
      Scalar minors = above * (m(i, i) * unit);
      for (Index j = 0; j < i; ++j) minors -= (m(i, j) * unit) * (m(j, i) * unit);
      value += minors;
      above += m(i, i) * unit;
    }
    minors_.value = value;
    minors_.condition = square / static_cast<double>(value);
    return square + std::abs(static_cast<double>(value));
  }

  int order_;
  std::unique_ptr<SchurMinors<Scalar>> schur_;
  Minors<Scalar> minors_;
  Scalar trace_ = 0;
};

}  // namespace koopset
