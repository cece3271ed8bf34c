// The prediction-error method (Ljung, System Identification, chapter 7): the coefficients Θ of a
// Predictor that minimise Σ |W e|² over the segments of a log.
//
// Each segment starts from a state of its own. Those are projected out (Golub and Pereyra, 1973):
// for a given Θ each is fitted to its segment, and its block leaves the normal equations by a Schur
// complement. So many short runs cost no more unknowns than one long one.
#pragma once

#include <vector>

#include "fitting/levenberg_marquardt.hpp"
#include "identify/predictor.hpp"
#include "linalg/spectral_radius.hpp"
#include "runtime/parallel.hpp"

namespace koopset::identify {

struct Segments {
  Matrix::ConstMapType inputs, readings;  // a row for each time
  Indices starts, lengths;
  double start_ridge;  // each initial state x adds this times |x|² to the sum
};

// Limits on spectral radii, of the linear terms. An infinite one is not checked.
struct RadiusLimits {
  double filter;  // of A − L C
  double plant;   // of A
};

class PredictionError final : public LeastSquares {
 public:
  // The unknowns are the entries of `theta` at which `ridge` is not NaN. Each adds its square,
  // times that ridge, to the sum.
  PredictionError(const Sizes& sizes, const Segments& segments, Matrix theta, const Matrix& ridge,
                  Matrix whitener, RadiusLimits limits, ThreadPool pool);

  Vector unknowns() const;
  const Matrix& with(const Vector& unknowns);  // Θ

  Model linearise(const Vector& unknowns) override;
  double value(const Vector& unknowns) override;
  void project(Vector& trial, const Matrix& metric) override;

  // [ŷ x] for each row of each segment in turn.
  Matrix filtered() const;

 private:
  template <class Visit>
  void each_group(const Visit& visit) const;
  double penalty(const Vector& unknowns) const;
  Matrix transition(bool filter) const;
  Vector radius_gradient(bool filter);

  Sizes sizes_;
  const Segments& segments_;
  Matrix theta_, whitener_;
  std::vector<Entry> entries_;
  std::vector<double> ridge_;
  RadiusLimits limits_;
  ThreadPool pool_;
  Index groups_;
  SpectralSolver spectrum_;
};

}  // namespace koopset::identify
