#include "linalg/spectral_radius.hpp"

#include <cmath>

namespace koopset {

SpectralSolver::SpectralSolver(Index size)
    : algebra_(size),
      power_(algebra_.zero()),
      square_(power_),
      schur_(size),
      shifted_(size, size),
      lu_(size),
      left_(size),
      right_(size),
      last_(size) {}

std::complex<double> SpectralSolver::dominant(const Matrix& a) {
  if (!schur_.compute(a, false)) return kNaN;
  std::complex<double> largest = 0;
  for (Index k = 0; k < a.rows(); k += schur_.block(k).size) {
    const auto eigenvalue = schur_.block(k).eigenvalue();
    if (std::norm(eigenvalue) > std::norm(largest)) largest = eigenvalue;
  }
  return largest;
}

double SpectralSolver::radius(const Matrix& a) { return std::abs(dominant(a)); }

bool SpectralSolver::gradient(const Matrix& a, Matrix& out) {
  const auto eigenvalue = dominant(a);
  if (!(std::abs(eigenvalue) > 0)) return false;
  // Inverse iteration gives uᵀA = λuᵀ and Av = λv. The shift is off λ so that no pivot is zero.
  shifted_ = a.cast<std::complex<double>>();
  shifted_.diagonal().array() -= eigenvalue * (1 + 1e-13);
  lu_.compute(shifted_);
  for (Index k = 0; k < a.rows(); ++k) left_[k] = right_[k] = std::sin(static_cast<double>(k + 1));
  for (int round = 0; round < 2; ++round) {
    last_ = right_;
    right_ = lu_.solve(last_);
    right_.normalize();
    last_ = left_;
    lu_.matrixLU().triangularView<Eigen::Upper>().transpose().solveInPlace(last_);
    lu_.matrixLU().triangularView<Eigen::UnitLower>().transpose().solveInPlace(last_);
    left_ = lu_.permutationP().transpose() * last_;
    left_.normalize();
  }
  const std::complex<double> overlap = left_.cwiseProduct(right_).sum();
  if (!(std::abs(overlap) > 1e-10)) return false;
  left_ *= std::conj(eigenvalue) / (std::abs(eigenvalue) * overlap);
  out = left_.lazyProduct(right_.transpose()).real();
  return true;
}

std::optional<bool> SpectralSolver::within(const Matrix& a, double lower, double upper) {
  const double log_lower = lower > 0 ? std::log(lower) : -kInfinity;
  const double log_upper = std::log(upper);
  algebra_.view(power_) = a;
  double log_scale = 0;  // Aⁿ = exp(log_scale) power
  bool above_lower = lower <= 0;
  bool below_upper = std::isinf(upper);
  for (int squarings = 0; squarings <= 20; squarings += 2) {
    const double norm = power_.norm();
    if (!std::isnormal(norm)) break;
    const double n = std::ldexp(1, squarings);
    const double trace = std::abs(algebra_.view(power_).trace()) - 1e-6 * norm;
    const double most = (log_scale + std::log(2 * norm)) / n;  // the 2s leave room for rounding
    const double least = (log_scale + std::log(trace / static_cast<double>(2 * a.rows()))) / n;
    if (most < log_lower || least > log_upper) return false;
    above_lower = above_lower || least > log_lower;
    below_upper = below_upper || most < log_upper;
    if (above_lower && below_upper) return true;
    power_ *= 1 / norm;
    algebra_.multiply(square_, power_, power_);
    algebra_.multiply(power_, square_, square_);
    log_scale = 4 * (log_scale + std::log(norm));
  }
  return std::nullopt;
}

}  // namespace koopset
