#include "linalg/spectral_radius.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace koopset {
namespace {

void normalize(std::vector<std::complex<double>>& vector) {
  double squared = 0;
  for (const auto& entry : vector) squared += std::norm(entry);
  for (auto& entry : vector) entry /= std::sqrt(squared);
}

}  // namespace

SpectralSolver::SpectralSolver(Index size)
    : size_(size),
      algebra_(size),
      power_(algebra_.zero()),
      square_(power_),
      schur_(size),
      lu_(size * size),
      left_(size),
      right_(size),
      pivots_(size) {}

std::complex<double> SpectralSolver::dominant(const Matrix& a) {
  if (!schur_.compute(a, false)) return kNaN;
  Complex largest = 0;
  for (Index k = 0; k < size_;) {
    const auto block = schur_.block(k);
    if (std::norm(block.eigenvalues[0]) > std::norm(largest)) largest = block.eigenvalues[0];
    k += block.size;
  }
  return largest;
}

double SpectralSolver::radius(const Matrix& a) { return std::abs(dominant(a)); }

bool SpectralSolver::gradient(const Matrix& a, Matrix& out) {
  const Complex eigenvalue = dominant(a);
  if (!(std::abs(eigenvalue) > 0)) return false;
  // Inverse iteration gives uᵀA = λuᵀ and Av = λv. The shift is off λ so that no pivot is zero.
  factor(a, eigenvalue * (1 + 1e-13));
  for (Index k = 0; k < size_; ++k) left_[k] = right_[k] = std::sin(static_cast<double>(k + 1));
  for (int round = 0; round < 2; ++round) {
    solve_right();
    solve_left();
  }
  Complex overlap = 0;
  for (Index k = 0; k < size_; ++k) overlap += left_[k] * right_[k];
  if (!(std::abs(overlap) > 1e-10)) return false;
  const Complex phase = std::conj(eigenvalue) / (std::abs(eigenvalue) * overlap);
  for (Index i = 0; i < size_; ++i) {
    for (Index j = 0; j < size_; ++j) out(i, j) = (phase * left_[i] * right_[j]).real();
  }
  return true;
}

// P (A − shift) = L U, with the reciprocals of U's diagonal in its place.
void SpectralSolver::factor(const Matrix& a, Complex shift) {
  std::copy_n(a.data(), a.size(), lu_.begin());
  for (Index k = 0; k < size_; ++k) lu(k, k) -= shift;
  for (Index k = 0; k < size_; ++k) {
    checkpoint();
    Index& pivot = pivots_[k] = k;
    for (Index i = k + 1; i < size_; ++i) {
      if (std::norm(lu(i, k)) > std::norm(lu(pivot, k))) pivot = i;
    }
    if (pivot != k) std::swap_ranges(&lu(k, 0), &lu(k, 0) + size_, &lu(pivot, 0));
    lu(k, k) = 1.0 / lu(k, k);
    for (Index i = k + 1; i < size_; ++i) {
      const Complex multiplier = lu(i, k) *= lu(k, k);
      for (Index j = k + 1; j < size_; ++j) lu(i, j) -= multiplier * lu(k, j);
    }
  }
}

void SpectralSolver::solve_right() {
  for (Index i = 0; i < size_; ++i) {
    std::swap(right_[i], right_[pivots_[i]]);
    for (Index j = 0; j < i; ++j) right_[i] -= lu(i, j) * right_[j];
  }
  for (Index i = size_ - 1; i >= 0; --i) {
    for (Index j = i + 1; j < size_; ++j) right_[i] -= lu(i, j) * right_[j];
    right_[i] *= lu(i, i);
  }
  normalize(right_);
}

void SpectralSolver::solve_left() {
  for (Index i = 0; i < size_; ++i) {
    const Complex solved = left_[i] *= lu(i, i);
    for (Index j = i + 1; j < size_; ++j) left_[j] -= lu(i, j) * solved;
  }
  for (Index i = size_ - 1; i >= 0; --i) {
    for (Index j = 0; j < i; ++j) left_[j] -= lu(i, j) * left_[i];
    std::swap(left_[i], left_[pivots_[i]]);
  }
  normalize(left_);
}

std::optional<bool> SpectralSolver::within(const Matrix& a, double lower, double upper) {
  const double log_lower = lower > 0 ? std::log(lower) : -kInfinity;
  const double log_upper = std::log(upper);
  for (Index i = 0; i < size_; ++i) std::copy_n(&a(i, 0), size_, &power_(i, 0));
  double log_scale = 0;  // Aⁿ = exp(log_scale) power
  bool above_lower = lower <= 0;
  bool below_upper = std::isinf(upper);
  for (int squarings = 0; squarings <= 20; squarings += 2) {
    const double norm = std::sqrt(dot(power_, power_));
    if (!std::isnormal(norm)) break;
    const double n = std::ldexp(1, squarings);
    const double diagonal = std::abs(trace(power_)) - 1e-6 * norm;
    const double most = (log_scale + std::log(2 * norm)) / n;  // the 2s leave room for rounding
    const double least = (log_scale + std::log(diagonal / static_cast<double>(2 * size_))) / n;
    if (most < log_lower || least > log_upper) return false;
    above_lower = above_lower || least > log_lower;
    below_upper = below_upper || most < log_upper;
    if (above_lower && below_upper) return true;
    assign_scaled(power_, 1 / norm, power_);
    algebra_.multiply(square_, power_, power_);
    algebra_.multiply(power_, square_, square_);
    log_scale = 4 * (log_scale + std::log(norm));
  }
  return std::nullopt;
}

}  // namespace koopset
