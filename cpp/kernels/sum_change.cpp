#include "kernels/sum_change.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "kernels/noise.hpp"

namespace koopset {

SumChange::SumChange(const Matrix& center, Matrix nominal_sum, const Matrix& nudged_sum,
                     const Matrix& responses, Index length, Index rank, int order)
    : order_(order),
      size_(center.rows()),
      length_(length),
      algebra_(size_),
      weigh_(length, size_, length),
      contract_(size_, size_, length, Product::Left::kTransposed),
      contract_lower_(size_, size_, length, Product::Left::kTransposed, Product::Part::kLower),
      expand_(length, size_, size_),
      nominal_(std::move(nominal_sum)),
      linear_(padded_matrix(length, size_)),
      quadratic_(padded_matrix(length, length)),
      weighed_(linear_),
      change_(algebra_.zero()),
      transposed_(change_),
      own_change_(change_),
      by_own_(change_),
      by_change_(change_) {
  set_linear(center, responses, rank);
  set_quadratic(responses, rank);
  const double unit = 1 / trace(nominal_);
  for (Matrix* form : {&nominal_, &linear_, &quadratic_}) assign_scaled(*form, unit, *form);
  if (order_ == 2) nominal_value_ = mixed(nominal_, nominal_);
  assign_scaled(by_own_, unit, nudged_sum);
  const double nudged_value = order_ == 2 ? mixed(by_own_, by_own_) : trace(by_own_);
  drift_ = kNoiseMargin * std::abs(nudged_value / nominal_value_ - 1);
}

// N_s = Σ_{s<t<T} (A₀^{t−1−s} E)ᵀ A₀ᵗ
void SumChange::set_linear(const Matrix& center, const Matrix& responses, Index rank) {
  const Index width = linear_.cols();
  Matrix advanced = linear_;
  Matrix before = linear_;
  std::copy_n(responses.data(), before.size(), before.data());
  for (Index end = rank; end <= length_; end += rank) {  // end = t r
    checkpoint();
    expand_.set(advanced, before, center);
    for (Index row = 0; row < end; ++row) {
      const Index lag = end - rank - row / rank * rank + row % rank;
      for (Index j = 0; j < width; ++j) linear_(row, j) += advanced(lag, j);
    }
    std::swap(advanced, before);
  }
}

// W_su = Σ_{max(s, u)<t<T} (A₀^{t−1−s} E)ᵀ A₀^{t−1−u} E, which is one term more than W_{s+1,u+1}.
void SumChange::set_quadratic(const Matrix& responses, Index rank) {
  const auto last_response = [&](Index row) {
    return &responses(length_ - rank - row / rank * rank + row % rank, 0);
  };
  for (Index i = length_ - 1; i >= 0; --i) {
    checkpoint();
    for (Index j = 0; j <= i; ++j) {
      const double rest = i + rank < length_ ? quadratic_(i + rank, j + rank) : 0;
      quadratic_(j, i) = quadratic_(i, j) = rest + dot(last_response(i), last_response(j), size_);
    }
  }
}

double SumChange::mixed(const Matrix& x, const Matrix& y_transposed) {
  return (trace(x) * trace(y_transposed) - dot(x, y_transposed)) / 2;
}

// With b = e_m(S), e_m(cross) = b + first and e_m(own) = a = b + 2 first + second. Then
// d² = (b second − first²) / (a b), where all terms are of second order in Δ. So a small distance
// keeps its digits, which it does not in 1 − cos².
DistanceEstimate SumChange::evaluate(const Matrix& h) {
  weigh_.set(weighed_, quadratic_, h);
  contract_.set(change_, linear_, h);
  algebra_.transpose(transposed_, change_);
  assign_zero(own_change_);  // an earlier overflow may have reached padding that this leaves alone
  contract_lower_.add(own_change_, h, weighed_);
  algebra_.mirror(own_change_);
  double first = trace(change_);
  double second = order_ == 2 ? 2 * mixed(nominal_, own_change_) : trace(own_change_);
  add_scaled(own_change_, 1, change_);
  add_scaled(own_change_, 1, transposed_);
  if (order_ == 2) {
    const double square = mixed(change_, transposed_);
    first = 2 * mixed(nominal_, change_) + square;
    second += mixed(own_change_, own_change_) - 2 * square;
  }
  const double b = nominal_value_;
  const double c = b + first;
  const double a = c + first + second;

  // The terms of M may cancel, and sum to reach² at most. Those of C sum to `reach`.
  double reach = 0;
  for (Index s = 0; s < length_; ++s) {
    reach += std::sqrt(quadratic_(s, s) * dot(&h(s, 0), &h(s, 0), h.cols()));
  }
  constexpr double kRounding = 4 * std::numeric_limits<double>::epsilon();
  const double rounding = kRounding * (order_ == 2 ? 2 + std::abs(trace(own_change_)) : 1);
  const double first_error = rounding * reach;
  const double second_error = rounding * reach * reach;
  if (std::isnan(reach)) return {};
  const double relative = drift_ + kRounding / b + (kRounding + 2 * first_error + second_error) / a;
  if (!(a > 0 && b > 0 && relative < 0.1)) return {1, 0, kInfinity};

  cross_weight_ = c / (a * b);
  const double cosine_squared = std::min(cross_weight_ * c, 1.0);
  own_weight_ = cosine_squared / a;
  if (cosine_squared < 0.5) {
    const double cross_error = 2 * std::abs(cross_weight_) * (kRounding + first_error);
    return {1 - cosine_squared, cosine_squared, cosine_squared * relative + cross_error};
  }
  const double squared = std::max((second - first * first / b) / a, 0.0);
  const double terms =
      second_error + (kRounding * std::abs(second) + 2 * std::abs(first) * first_error) / b;
  return {squared, cosine_squared, terms / a + squared * relative};
}

// ∂(d²)/∂H = W H X + N (X + Y), with X = 2 ∂(d²)/∂own and Y = ∂(d²)/∂cross.
void SumChange::add_derivative(double weight, Matrix& by_h) {
  const double x = 2 * weight * own_weight_;
  const double y = -2 * weight * cross_weight_;
  if (order_ == 1) {
    for (Index k = 0; k < linear_.size(); ++k) {
      by_h.data()[k] += x * weighed_.data()[k] + (x + y) * linear_.data()[k];
    }
    return;
  }
  for (Index k = 0, size = nominal_.size(); k < size; ++k) {
    by_own_.data()[k] = -x * (nominal_.data()[k] + own_change_.data()[k]);
    by_change_.data()[k] = by_own_.data()[k] - y * (nominal_.data()[k] + transposed_.data()[k]);
  }
  const double own_trace = x * (1 + trace(own_change_));
  add_to_diagonal(by_own_, own_trace);
  add_to_diagonal(by_change_, own_trace + y * (1 + trace(change_)));
  expand_.add(by_h, weighed_, by_own_);
  expand_.add(by_h, linear_, by_change_);
}

}  // namespace koopset
