#include "mpc/step.hpp"

#include <algorithm>
#include <cmath>

namespace koopset::mpc {
namespace {

constexpr double kLargestSize = 1e100;                // leaves room to square it
constexpr double kSlackPrice = 1e3, kTopPrice = 1e6;  // against a cost of about 1
constexpr double kCancelling =
    1 - 1e-6;  // moves that take this share off the cost leave few digits

Vector column_squares(const Matrix& terms) {
  Vector sums = Vector::Zero(terms.cols());
  for (Index i = 0; i < terms.rows(); ++i) sums += terms.row(i).cwiseAbs2().transpose();
  return sums;
}

void share(const Problem& problem, Matrix& rows) {
  if (problem.shares.isOnes(0)) return;
  for (Index i = 0; i < rows.rows(); ++i) rows.row(i).array() *= problem.shares.array().transpose();
}

// Clamps each move in turn to the rows of hard v ≤ gaps that it is the last to enter.
Vector saturate(const View& hard, const Vector& gaps, Vector v) {
  std::vector<std::pair<Index, Index>> order;
  for (Index i = 0; i < hard.rows(); ++i) {
    Index last = v.size() - 1;
    while (last > 0 && hard(i, last) == 0) --last;
    order.emplace_back(last, i);
  }
  std::ranges::sort(order);
  for (const auto& [last, i] : order) {
    const double beyond = hard.row(i).dot(v) - gaps[i];
    if (beyond > 0) v[last] -= beyond / hard(i, last);
  }
  return v;
}

}  // namespace

Predictor::Predictor(const Problem& problem)
    : problem_(problem),
      convolution_(problem.convolution),
      paths_(convolution_.rows(), problem.scenarios()) {}

void Predictor::add_drives(const Vector& drives, Matrix::MapType& paths) {
  if (drives.isZero(0)) return;
  for (Index k = 0; k < problem_.drive.size(); ++k) {
    convolution_.values[k] = drives[problem_.drive[k]];
  }
  convolution_.add_product(problem_.pulses, paths);
}

void Predictor::add_moves(const Vector& v, Matrix::MapType& paths) {
  Vector drives(problem_.basis.rows());
  for (Index i = 0; i < drives.size(); ++i) drives[i] = problem_.basis.row(i).dot(v);
  add_drives(drives, paths);
}

Vector Predictor::mean_slope(const Matrix& terms) {
  const Index n = terms.cols();
  paths_.setZero();
  problem_.to_terms.each([&](Index term, Index row, Index k) {
    paths_.row(row) += problem_.to_terms.values[k] * terms.row(term);
  });
  share(problem_, paths_);
  Vector drives = Vector::Zero(problem_.basis.rows()), slope = Vector::Zero(problem_.moves());
  convolution_.each([&](Index row, Index pulse, Index k) {
    drives[problem_.drive[k]] += paths_.row(row).dot(problem_.pulses.row(pulse).head(n));
  });
  for (Index i = 0; i < drives.size(); ++i) slope += drives[i] * problem_.basis.row(i).transpose();
  return slope / static_cast<double>(n);
}

void Predictor::judge(const Instance& instance, const Vector& v) {
  Matrix::MapType paths(paths_.data(), paths_.rows(), paths_.cols());
  paths.setZero();
  add_moves(-v, paths);
  gaps = instance.soft_gaps;
  problem_.to_soft.add_product(paths, gaps);
  if (problem_.tail == 0) return;
  share(problem_, paths_);
  terms_ = -instance.terms;
  problem_.to_terms.add_product(paths, terms_);
  costs = column_squares(terms_) + instance.handicaps;
}

// Sets the instance's terms from the paths, and returns each scenario's cost.
Vector Stepper::measure(const Matrix::MapType& paths, const Vector& aims) {
  instance_.terms.resize(aims.size(), problem_.scenarios());
  for (Index i = 0; i < aims.size(); ++i) instance_.terms.row(i).setConstant(-aims[i]);
  problem_.to_terms.add_product(paths, instance_.terms);
  share(problem_, instance_.terms);
  return column_squares(instance_.terms);
}

Stepper::Outcome Stepper::plan(Matrix::MapType paths, const Vector& first_drives,
                               const Vector& aims, const Vector& hard_limits,
                               const Vector& soft_limits, int max_iterations,
                               const Rescue& rescue) {
  predictor_.add_drives(first_drives, paths);
  Vector costs = measure(paths, aims);
  instance_.handicaps = Vector::Zero(costs.size());
  if (problem_.regret) instance_.handicaps = costs.maxCoeff() - costs.array();

  // The moves that minimise the mean cost without bounds, refined where digits have cancelled.
  Vector bottom;
  for (int refinements = 2;; --refinements) {
    bottom = -predictor_.mean_slope(instance_.terms);
    if (refinements == 0 || !(bottom.squaredNorm() > kCancelling * costs.mean())) break;
    predictor_.add_moves(bottom, paths);
    costs = measure(paths, aims);
  }

  // Clipped to the hard bounds, they say how large the best plan's cost and slack can be.
  Vector& hard_gaps = instance_.hard_gaps = hard_limits;
  problem_.to_hard.each([&](Index i, Index row, Index k) {
    hard_gaps[i] -= problem_.to_hard.values[k] * paths(row, paths.cols() - 1);
  });
  const Vector trial = saturate(problem_.hard, hard_gaps, bottom);
  for (Index i = 0; i < hard_gaps.size(); ++i) hard_gaps[i] -= problem_.hard.row(i).dot(trial);
  predictor_.add_moves(trial, paths);
  Matrix& beyond = instance_.soft_gaps;
  beyond.resize(soft_limits.size(), problem_.scenarios());
  for (Index j = 0; j < beyond.rows(); ++j) beyond.row(j).setConstant(-soft_limits[j]);
  problem_.to_soft.add_product(paths, beyond);
  costs = measure(paths, aims) + instance_.handicaps;
  const double overshoot = beyond.size() > 0 ? std::max(beyond.maxCoeff(), 0.0) : 0;
  const double size =
      std::max(std::hypot(std::sqrt(costs.maxCoeff()), overshoot), 1 / kLargestSize);
  if (!(size < kLargestSize) || !std::isfinite(costs.sum())) return {};

  instance_.terms *= 1 / size;
  instance_.soft_gaps *= -1 / size;
  instance_.hard_gaps /= size;
  instance_.handicaps /= size * size;
  instance_.slope = (trial - bottom) / size;
  instance_.price = Vector::Constant(soft_limits.size(), kSlackPrice);
  if (problem_.slack_weights.size() > 0) {
    instance_.price = (problem_.slack_weights / size).cwiseMin(kTopPrice);
  }
  std::optional<Solution> found = solve(problem_, instance_, predictor_, max_iterations);
  if (!found) found = rescue(instance_);

  // A solver meets a bound to its tolerance, and an actuator needs it met exactly.
  predictor_.add_moves(size * saturate(problem_.hard, hard_gaps, found->v), paths);
  return {measure(paths, aims), size, found->scenarios};
}

}  // namespace koopset::mpc
