// The multi-step fit as a least-squares problem: the mean squared error of forecasts, plus
// Σ ridge · θ². Where the ridge is `relative` it is multiplied by that error, which makes it a
// penalty on the error's logarithm.
#pragma once

#include <functional>

#include "fitting/forecast_error.hpp"
#include "fitting/levenberg_marquardt.hpp"

namespace koopset {

class Refinement final : public LeastSquares {
 public:
  std::function<ForecastError::Sums(const Matrix&, ForecastError::Derivatives)> means;
  std::function<Matrix(const Matrix& trial, const Matrix& metric)> projection;  // or empty
  // The mean of termsᵀ terms. Damping by the change in one-step forecasts is blind to how
  // collinear the terms are.
  Matrix moment;
  Vector ridge, free;  // for each entry of Θ; `free` is 1 where it may move, and else 0
  bool relative = false;

  Model linearise(const Vector& theta) override {
    auto [squares, gradient, gram] = means(shaped(theta), ForecastError::Derivatives::kGaussNewton);
    weights_ = ridge * (relative ? squares.sum() : 1);
    gradient += weights_.cwiseProduct(theta);
    gram.diagonal() += weights_;
    const Index terms = moment.rows();
    Matrix metric = Matrix::Zero(theta.size(), theta.size());
    for (Index k = 0; k < theta.size(); k += terms) metric.block(k, k, terms, terms) = moment;
    for (Index k = 0; k < theta.size(); ++k) {
      if (free[k] != 0) continue;
      for (Matrix* matrix : {&gram, &metric}) {
        matrix->row(k).setZero();
        matrix->col(k).setZero();
      }
    }
    return {squares.sum() + weights_.dot(theta.cwiseAbs2()), gradient, gram, metric};
  }

  double value(const Vector& theta) override {
    const Vector squares = means(shaped(theta), ForecastError::Derivatives::kNone).squares;
    return squares.sum() + weights_.dot(theta.cwiseAbs2());
  }

  void project(Vector& trial, const Matrix& metric) override {
    if (!projection) return;
    const Matrix moved = projection(shaped(trial), metric);
    trial = Vector::ConstMapType(moved.data(), moved.size());
  }

  Matrix shaped(const Vector& theta) const {
    return Matrix::ConstMapType(theta.data(), theta.size() / moment.rows(), moment.rows());
  }

 private:
  Vector weights_;  // the ridge, as of the last linearisation
};

}  // namespace koopset
