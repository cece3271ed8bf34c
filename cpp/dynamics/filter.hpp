// The Kalman filter of a model in innovation form, whose fresh entries x are hidden:
//
//     x⁺ = f(x, u) + L e,      y = h(x, u) + e,      cov e = R.
//
// Once x is known, e is the error of the forecast of y, and the filter is the model itself. A
// start, or a lost reading, leaves x uncertain. The filter then treats v = [x; e] as one Gaussian
// with covariance W Wᵀ. A reading i is the exact constraint y_i = [∂h_i/∂x, unit_i] v, which takes
// one rank from W (Potter's update), and the next x has the factor [∂f/∂x, L] W. No variance is
// ever a difference, so a log without noise is as safe as any.
#pragma once

#include <tuple>

#include <vector>

#include "dynamics/dynamics.hpp"

namespace koopset {

struct Observer {
  Matrix gain;        // L
  Matrix correction;  // M, with (∂f/∂x) M ≈ L: a forecast from x + M e needs no e
  Matrix noise_root;  // of R
  Vector mean;        // of x, before any reading
  Matrix prior_root;  // of its covariance
};

// Filters several runs at once with the covariance of the first. That is exact for a linear model
// whose runs lose the same readings.
class Filter {
 public:
  // `stored` has a row a run: the inputs that its window holds at the first reading.
  Filter(Dynamics dynamics, Matrix theta, Observer observer, const Matrix& stored);

  // Each takes a row a run. NaN marks a lost reading.
  void correct(const Matrix& measured);
  void predict(const Matrix& inputs);

  Matrix windows() const;                           // with x + M e
  const Matrix& errors() const { return errors_; }  // the last readings less their forecasts

  // All that one step leaves to the next. It may go to another filter of the same model and runs.
  using State = std::tuple<Matrix, Matrix, Matrix>;
  State state() const { return {windows_, noises_, root_}; }
  void resume(const State& state) { std::tie(windows_, noises_, root_) = state; }

 private:
  void condition(Index output, const double* slope);
  void carry_covariance();

  Dynamics dynamics_;
  Matrix theta_;
  Observer observer_;
  Index order_, outputs_;
  Matrix windows_, noises_, errors_;  // a row a run: [x; stored inputs], e, and y − h
  Matrix shifts_;                     // a row a run: what this step's readings add to v
  Matrix root_, carried_, jacobian_;  // W, [∂f/∂x, L] W, and the Jacobian of f or h
  Vector values_, slopes_, row_, seen_, gain_;
};

}  // namespace koopset
