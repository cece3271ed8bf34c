#include "dynamics/filter.hpp"

#include <cmath>
#include <utility>

namespace koopset {

Filter::Filter(Dynamics dynamics, Matrix theta, Observer observer, const Matrix& stored)
    : dynamics_(std::move(dynamics)),
      theta_(std::move(theta)),
      observer_(std::move(observer)),
      order_(dynamics_.fresh),
      outputs_(std::ssize(dynamics_.outputs)),
      windows_(stored.rows(), dynamics_.window()),
      noises_(Matrix::Zero(stored.rows(), outputs_)),
      errors_(noises_),
      shifts_(stored.rows(), order_ + outputs_),
      root_(Matrix::Zero(order_ + outputs_, order_ + outputs_)),
      carried_(order_, order_ + outputs_),
      jacobian_(order_ + outputs_, dynamics_.window() + dynamics_.drives),
      values_(dynamics_.program.values()),
      slopes_(values_.size()),
      row_(order_ + outputs_),
      seen_(row_.size()),
      gain_(row_.size()) {
  for (Index run = 0; run < stored.rows(); ++run) {
    windows_.row(run).head(order_) = observer_.mean;
    windows_.row(run).tail(stored.cols()) = stored.row(run);
  }
  root_.topLeftCorner(order_, order_) = observer_.prior_root;
  root_.bottomRightCorner(outputs_, outputs_) = observer_.noise_root;
}

void Filter::correct(const Matrix& measured) {
  for (Index run = windows_.rows() - 1; run >= 0; --run) {
    dynamics_.lift(windows_.row(run).data(), values_.data());
    for (Index i = 0; i < outputs_; ++i) {
      errors_(run, i) = measured(run, i) - values_[dynamics_.outputs[i]];
    }
  }
  dynamics_.output_jacobian(values_.data(), slopes_.data(), jacobian_.data());
  shifts_.setZero();
  for (Index i = 0; i < outputs_; ++i) {
    if (!std::isnan(measured(0, i))) condition(i, jacobian_.data() + i * dynamics_.window());
  }
  windows_.leftCols(order_) += shifts_.leftCols(order_);
  noises_ = shifts_.rightCols(outputs_);
}

void Filter::condition(Index output, const double* slope) {
  row_.setZero();
  row_.head(order_) = Vector::ConstMapType(slope, order_);
  row_[order_ + output] = 1;
  seen_.setZero();
  for (Index k = 0; k < row_.size(); ++k) seen_ += row_[k] * root_.row(k);
  const double variance = seen_.squaredNorm();
  if (!(variance > 0)) return;
  for (Index k = 0; k < row_.size(); ++k) {
    gain_[k] = root_.row(k).dot(seen_) / variance;
    root_.row(k) -= gain_[k] * seen_;
  }
  for (Index run = 0; run < shifts_.rows(); ++run) {
    shifts_.row(run) += (errors_(run, output) - shifts_.row(run).dot(row_)) * gain_;
  }
}

void Filter::predict(const Matrix& inputs) {
  for (Index run = windows_.rows() - 1; run >= 0; --run) {
    double* window = windows_.row(run).data();
    dynamics_.lift(window, values_.data());
    dynamics_.step(theta_.data(), values_.data(), inputs.data() + run * inputs.cols(), window);
    for (Index k = 0; k < order_; ++k) window[k] += observer_.gain.row(k).dot(noises_.row(run));
  }
  dynamics_.step_jacobian(theta_.data(), values_.data(), slopes_.data(), jacobian_.data());
  carry_covariance();
  noises_.setZero();
}

// Gram and Schmidt's orthogonalisation of its rows gives the wide factor a triangular twin.
void Filter::carry_covariance() {
  carried_.setZero();
  for (Index i = 0; i < order_; ++i) {
    for (Index k = 0; k < order_ + outputs_; ++k) {
      const double slope = k < order_ ? jacobian_(i, k) : observer_.gain(i, k - order_);
      carried_.row(i) += slope * root_.row(k);
    }
  }
  root_.setZero();
  for (Index j = 0; j < order_; ++j) {
    const double length = carried_.row(j).norm();
    if (!(length > 0)) continue;
    root_(j, j) = length;
    carried_.row(j) /= length;
    for (Index i = j + 1; i < order_; ++i) {
      root_(i, j) = carried_.row(i).dot(carried_.row(j));
      carried_.row(i) -= root_(i, j) * carried_.row(j);
    }
  }
  root_.bottomRightCorner(outputs_, outputs_) = observer_.noise_root;
}

Matrix Filter::windows() const {
  Matrix corrected = windows_;
  for (Index run = 0; run < windows_.rows(); ++run) {
    for (Index k = 0; k < order_; ++k) {
      corrected(run, k) += observer_.correction.row(k).dot(noises_.row(run));
    }
  }
  return corrected;
}

}  // namespace koopset
