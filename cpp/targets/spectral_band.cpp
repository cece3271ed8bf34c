#include "targets/spectral_band.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "linalg/entries.hpp"

namespace koopset {

SpectralBand::SpectralBand(double lower, double upper, Index size, Indices block, Vector balance)
    : Constraint(lower, upper),
      size_(size),
      block_(std::move(block)),
      balance_(std::move(balance)),
      inverse_balance_(balance_.cwiseInverse()),
      matrix_(Matrix::Zero(block_.size(), block_.size())),
      by_matrix_(matrix_),
      power_(padded_matrix(block_.size(), block_.size())),
      square_(power_),
      squaring_(block_.size(), block_.size(), block_.size()),
      solver_(block_.size()) {}

std::unique_ptr<Constraint> SpectralBand::clone() const {
  return std::make_unique<SpectralBand>(*this);
}

double SpectralBand::value(const Vector& x) { return solver_.radius(gather(x)); }

// Gelfand's ‖Aⁿ‖^(1/n) at n = 2⁴⁴ is ρ to 13 digits, and its products run on whole registers, as
// the QR iteration cannot. A square that cancels loses those digits.
double SpectralBand::quick_value(const Vector& x) {
  constexpr int kSquarings = 44;
  constexpr double kCancelled = 1e-7;  // ‖P²‖² / ‖P‖⁴
  const Index size = gather(x).rows();
  if (size < 5) return solver_.radius(matrix_);
  for (Index i = 0; i < size; ++i) std::copy_n(&matrix_(i, 0), size, &power_(i, 0));
  double log_radius = 0;
  double squared_norm = dot(power_, power_);
  for (int k = 0;; ++k) {
    if (k % 4 == 0) {
      log_radius += std::ldexp(std::log(squared_norm), -k - 1);
      if (k == kSquarings) return std::exp(log_radius);
      assign_scaled(power_, 1 / std::sqrt(squared_norm), power_);
      squared_norm = 1;
    }
    squaring_.set(square_, power_, power_);
    power_.swap(square_);
    const double before = std::exchange(squared_norm, dot(power_, power_));
    if (!(squared_norm > kCancelled * before * before)) break;
  }
  assign_zero(power_);  // a NaN would stay in the padding
  assign_zero(square_);
  return solver_.radius(matrix_);
}

bool SpectralBand::contains(const Vector& x) {
  const auto certain = solver_.within(gather(x), lower, upper);
  return certain ? *certain : Constraint::contains(x);
}

bool SpectralBand::gradient(const Vector& x, Vector& out) {
  if (!solver_.gradient(gather(x), by_matrix_)) return false;
  out.setZero();
  for (Index i = 0; i < block_.size(); ++i) {
    for (Index j = 0; j < block_.size(); ++j) {
      out[block_[i] * size_ + block_[j]] = by_matrix_(i, j) * inverse_balance_[i] * balance_[j];
    }
  }
  return true;
}

const Matrix& SpectralBand::gather(const Vector& x) {
  for (Index i = 0; i < block_.size(); ++i) {
    for (Index j = 0; j < block_.size(); ++j) {
      matrix_(i, j) = x[block_[i] * size_ + block_[j]] * inverse_balance_[i] * balance_[j];
    }
  }
  return matrix_;
}

}  // namespace koopset
