#include "mpc/nominal.hpp"

#include <algorithm>

#include "fitting/normal_equations.hpp"

namespace koopset::mpc {

Vector observe(const Dynamics& dynamics, const Vector& state) {
  Vector values(dynamics.program.values()), z(dynamics.outputs.size());
  dynamics.lift(state.data(), values.data());
  for (Index j = 0; j < z.size(); ++j) z[j] = values[dynamics.outputs[j]];
  return z;
}

Vector advance(const Dynamics& dynamics, const double* theta, const Vector& state, const Vector& u,
               const Vector& disturbance) {
  Vector values(dynamics.program.values()), next(state.size());
  dynamics.lift(state.data(), values.data());
  dynamics.step(theta, values.data(), u.data(), next.data());
  next.head(disturbance.size()) += disturbance;
  return next;
}

// Damped Gauss-Newton on [s⁺ − s; y − target], in units of the data's spread.
void seek_rest(const Problem& problem, const Vector& disturbance, const Vector& bias,
               const Vector& target, Vector& state, Vector& u) {
  constexpr double kRestFirst = 1e3, kDamping = 1e-6, kLongestStep = 1, kSettled = 1e-9;
  constexpr int kMostSteps = 30;
  const Dynamics& dynamics = problem.dynamics;
  const Index n = state.size(), size = n + u.size(), d = std::ssize(dynamics.outputs);
  const Index rows = n + problem.importance.rows();
  const double* theta = problem.models.data();
  Vector units = Vector::Zero(size), values(dynamics.program.values()), slopes(values.size());
  units.head(n) = problem.window.spread;
  for (const Index a : problem.chosen) units[n + a] = problem.inputs.spread[a];
  Matrix jacobian(rows, size), of_z(d, n), normal(size, size), step(1, size);
  Vector residuals(rows);

  for (int steps = 0; steps < kMostSteps; ++steps) {
    jacobian.setZero();
    dynamics.lift(state.data(), values.data());
    dynamics.step_jacobian(theta, values.data(), slopes.data(), jacobian.data());
    dynamics.output_jacobian(values.data(), slopes.data(), of_z.data());
    residuals.head(n) = advance(dynamics, theta, state, u, disturbance) - state;
    for (Index i = 0; i < n; ++i) {
      if (i >= dynamics.fresh) jacobian(i, dynamics.source(i)) = 1;
      jacobian(i, i) -= 1;
      const double weight = units[i] > 0 ? kRestFirst / units[i] : 0;
      jacobian.row(i) *= weight;
      residuals[i] *= weight;
    }
    for (Index i = n; i < rows; ++i) {
      const auto importance = problem.importance.row(i - n);
      residuals[i] = importance.dot(bias - target);
      for (Index j = 0; j < d; ++j) {
        const double weight = importance.dot(problem.decoder.col(j));
        residuals[i] += weight * values[dynamics.outputs[j]];
        jacobian.row(i).head(n) += weight * of_z.row(j);
      }
    }
    normal.setZero();
    step.setZero();
    for (Index i = 0; i < rows; ++i) {
      jacobian.row(i).array() *= units.transpose().array();
      step -= residuals[i] * jacobian.row(i);
      for (Index j = 0; j < size; ++j) normal.row(j) += jacobian(i, j) * jacobian.row(i);
    }
    normal.diagonal().array() += kDamping;
    solve_normal(normal, step);
    const double length = step.cwiseAbs().maxCoeff();
    if (!(length > kSettled) || !step.allFinite()) return;
    step.array() *= units.transpose().array() * std::min(1.0, kLongestStep / length);
    state += step.row(0).head(n).transpose();
    u += step.row(0).tail(u.size()).transpose();
  }
}

}  // namespace koopset::mpc
