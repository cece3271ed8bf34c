#include "identify/predictor.hpp"

#include <algorithm>
#include <cmath>

namespace koopset::identify {
namespace {

// sums = base + the columns of Θ from `first` on, times `count` factors, in so many rows.
void add_columns(double* sums, const double* base, const Matrix& by_column, const double* factors,
                 Index first, Index count, Index rows) {
  using Stored = Register<kLanes>::Stored;
  const Index stride = by_column.cols();
  for (Index i = 0; i < rows; i += kLanes) {
    Pack sum = reinterpret_cast<const Stored*>(base + i)->lanes;
    const double* column = by_column.data() + first * stride + i;
    for (Index j = 0; j < count; ++j, column += stride) {
      sum += factors[j] * reinterpret_cast<const Stored*>(column)->lanes;
    }
    reinterpret_cast<Stored*>(sums + i)->lanes = sum;
  }
}

// Within rounding of std::tanh in absolute terms, from one exponential.
double saturate(double argument) { return 1 - 2 / (1 + std::exp(2 * std::min(argument, 40.0))); }

}  // namespace

Predictor::Predictor(const Sizes& sizes, const Matrix& theta, const Matrix& whitener,
                     const std::vector<Entry>& unknowns)
    : sizes_(sizes),
      theta_(theta),
      unknowns_(unknowns),
      width_(sizes.states + std::ssize(unknowns) + 1),
      by_column_(Matrix::Zero(theta.cols(), (theta.rows() + kLanes - 1) / kLanes * kLanes)),
      whitener_(padded_matrix(sizes.outputs, sizes.outputs)),
      minus_gain_(padded_matrix(sizes.states, sizes.outputs)),
      slopes_(padded_matrix(sizes.linear_rows(), sizes.states)),
      through_units_(sizes.linear_rows(), sizes.units),
      sensitivity_(padded_matrix(sizes.linear_rows(), width_)),
      next_(sensitivity_),
      propagate_(sizes.linear_rows(), width_, sizes.states),
      correct_(sizes.states, width_, sizes.outputs),
      whiten_(sizes.outputs, width_, sizes.outputs),
      v_(Vector::Zero(sizes.columns() + kLanes)),
      errors_(sizes.outputs),
      sums_(by_column_.cols()),
      prediction_(sizes.outputs),
      white_(sizes.outputs) {
  for (Index i = 0; i < theta.rows(); ++i) {
    for (Index j = 0; j < theta.cols(); ++j) by_column_(j, i) = theta(i, j);
  }
  for (Index j = 0; j < sizes.outputs; ++j) {
    for (Index i = 0; i < sizes.outputs; ++i) whitener_(i, j) = whitener(i, j);
    for (Index i = 0; i < sizes.states; ++i) minus_gain_(i, j) = -theta(i, sizes.first_error() + j);
  }
  for (Index i = 0; i < sizes.linear_rows(); ++i) {
    std::copy_n(&theta(i, 0), sizes.states, &slopes_(i, 0));
  }
}

void Predictor::restart(const Vector& state) {
  std::copy_n(state.data(), sizes_.states, v_.data());
  sensitivity_.setZero();
  for (Index i = 0; i < sizes_.states; ++i) sensitivity_(i, i) = 1;
}

double Predictor::predict(const double* inputs, const double* readings) {
  const auto [states, count, outputs, units] = sizes_;
  double* sums = sums_.data();
  const Index rows = theta_.rows();
  add_columns(sums, &by_column_(sizes_.constant(), 0), by_column_, inputs, states, count, rows);
  add_columns(sums, sums, by_column_, v_.data(), 0, states, rows);
  for (Index k = 0; k < units; ++k) {
    v_[sizes_.first_unit() + k] = saturate(sums_[sizes_.linear_rows() + k]);
  }
  if (units > 0) {
    add_columns(sums, sums, by_column_, &v_[sizes_.first_unit()], sizes_.first_unit(), units,
                sizes_.linear_rows());
  }

  double* errors = errors_.data();
  for (Index k = 0; k < outputs; ++k) {
    prediction_[k] = sums_[states + k];
    errors[k] = std::isnan(readings[k]) ? 0 : readings[k] - prediction_[k];
  }
  double square = 0;
  for (Index i = 0; i < outputs; ++i) {
    double white = 0;
    for (Index k = 0; k < outputs; ++k) white += whitener_(i, k) * errors[k];
    white_[i] = white;
    square += white * white;
  }
  return square;
}

void Predictor::advance() {
  // The last pack spills over the rest of v, which each row sets anew.
  add_columns(v_.data(), sums_.data(), by_column_, errors_.data(), sizes_.first_error(),
              sizes_.outputs, sizes_.states);
}

double Predictor::step(const double* inputs, const double* readings) {
  const double square = predict(inputs, readings);
  advance();
  return square;
}

// through_units = [Aw; Cw] diag(1 − w²), and slopes = [A; C] + through_units N.
void Predictor::linearise_units() {
  for (Index i = 0; i < sizes_.linear_rows(); ++i) {
    double* __restrict slopes = &slopes_(i, 0);
    std::copy_n(&theta_(i, 0), sizes_.states, slopes);
    for (Index k = 0; k < sizes_.units; ++k) {
      const double w = v_[sizes_.first_unit() + k];
      const double factor = theta_(i, sizes_.first_unit() + k) * (1 - w * w);
      const double* __restrict unit = &theta_(sizes_.linear_rows() + k, 0);
      through_units_(i, k) = factor;
      for (Index j = 0; j < sizes_.states; ++j) slopes[j] += factor * unit[j];
    }
  }
}

double Predictor::step(const double* inputs, const double* readings, double* rows) {
  const double square = predict(inputs, readings);
  const Index states = sizes_.states;
  const Index linear_rows = sizes_.linear_rows();
  for (Index k = 0; k < sizes_.inputs; ++k) v_[states + k] = inputs[k];
  v_[sizes_.constant()] = 1;
  for (Index k = 0; k < sizes_.outputs; ++k) v_[sizes_.first_error() + k] = errors_[k];
  if (sizes_.units > 0) linearise_units();
  propagate_.set(next_, slopes_, sensitivity_);
  Index place = states;
  for (const auto& [row, column] : unknowns_) {
    if (row < linear_rows) {
      next_(row, place) += v_[column];
    } else {
      const double factor = v_[column];
      for (Index i = 0; i < linear_rows; ++i) {
        next_(i, place) += through_units_(i, row - linear_rows) * factor;
      }
    }
    ++place;
  }
  for (Index k = 0; k < sizes_.outputs; ++k) {
    if (std::isnan(readings[k])) next_.row(states + k).setZero();
  }
  const double* of_prediction = &next_(states, 0);
  correct_(next_.data(), minus_gain_.data(), of_prediction, true);
  whiten_(rows, whitener_.data(), of_prediction, false);
  for (Index k = 0; k < sizes_.outputs; ++k) rows[k * next_.cols() + width_ - 1] = white_[k];
  sensitivity_.swap(next_);
  advance();
  return square;
}

double Predictor::memory() const {
  double largest = 0;
  for (Index i = 0; i < sizes_.states; ++i) {
    for (Index j = 0; j < sizes_.states; ++j) {
      largest = std::max(largest, std::abs(sensitivity_(i, j)));
    }
  }
  return largest;
}

}  // namespace koopset::identify
