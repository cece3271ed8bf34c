// The Koopman kernel for any point, by doubling.
#pragma once

#include <cmath>
#include <optional>
#include <type_traits>
#include <vector>

#include "kernels/cosine.hpp"
#include "kernels/iterated_sum.hpp"
#include "kernels/koopman.hpp"

namespace koopset {

template <Algebra A>
class DenseWorkspace final : public KernelWorkspace {
  using Scalar = typename A::Scalar;
  using Square = typename A::Square;
  using Wide = std::conditional_t<std::is_same_v<Scalar, float>, double, Scalar>;

 public:
  [[gnu::cold]] explicit DenseWorkspace(const KoopmanSettings& settings)
      : algebra_(settings.nominal.rows()),
        whitens_(settings.whitens),
        projects_(!whitens_ && settings.initial.size() > 0),
        decay_(std::exp(-settings.discount / 2)),
        initial_(load(algebra_, settings.initial)),
        initial_transposed_(transposed(initial_)),
        readout_(load(algebra_, settings.readout)),
        nominal_(settings.nominal),
        scratch_(algebra_.zero()),
        center_(discounted_nominal(settings)),
        sum_(algebra_, center_, readout_weight(settings), settings.horizons),
        estimates_(settings.horizons.size()) {
    nominal_converges_ = sum(settings.nominal.data());
    cosines_.reserve(estimates_.size());
    for (std::size_t h = 0; h < estimates_.size(); ++h) {
      cosines_.emplace_back(settings.nominal.rows(), settings.order).set_nominal(sum_.at(h).own);
    }
    if (!sum_.grows()) return;
    assign_scaled(sum_.argument(), nudge<Scalar>(), center_);
    sum_argument();
    for (std::size_t h = 0; h < cosines_.size(); ++h) {
      cosines_[h].set_noise(sum_.at(h).own, sum_.at(h).cross);
    }
  }

  DistanceEstimate distance(const double* x, double* gradient) override {
    if (!sum(x) || !nominal_converges_) return {};
    DistanceEstimate total;
    for (std::size_t h = 0; h < cosines_.size(); ++h) {
      estimates_[h] = cosines_[h].evaluate(sum_.at(h).own, sum_.at(h).cross);
      total = h == 0 ? estimates_[h] : total.times(estimates_[h]);
    }
    if (gradient != nullptr && std::isfinite(total.error)) differentiate(gradient);
    return total;
  }

  Similarity similarity(const double* x) override {
    if (cosines_.size() == 1) {
      if (!sum(x)) return {kNaN, kNaN};
      return cosines_[0].similarity(sum_.at(0).cross, scratch_);
    }
    const DistanceEstimate total = distance(x, nullptr);
    double value = std::sqrt(total.cosine_squared);
    const double error = total.error > 0 ? total.error / (2 * value) : total.error;
    for (const auto& cosine : cosines_) value *= cosine.sign();
    return {value, error};
  }

 private:
  Square transposed(const Square& a) const {
    Square result = algebra_.zero();
    algebra_.transpose(result, a);
    return result;
  }

  // middle = left middle right
  [[gnu::noinline]] void sandwich(const Square& left, Square& middle, const Square& right) {
    algebra_.multiply(scratch_, left, middle);
    algebra_.multiply(middle, scratch_, right);
  }

  Square discounted_nominal(const KoopmanSettings& settings) {
    // An ill-conditioned basis would take all the digits of a float.
    if constexpr (std::is_same_v<Scalar, float>) return load(algebra_, whitened_nominal(settings));
    Square center = load(algebra_, nominal_);
    if (whitens_) sandwich(readout_, center, initial_);
    assign_scaled(center, decay_, center);
    return center;
  }

  std::optional<Square> readout_weight(const KoopmanSettings& settings) const {
    if (whitens_ || settings.readout.size() == 0) return std::nullopt;
    Square weight = algebra_.zero();
    algebra_.multiply(weight, transposed(readout_), readout_);
    return weight;
  }

  bool sum(const double* x) {
    Square& a = sum_.argument();
    const Index size = a.rows();
    if (whitens_) {  // only the difference meets the rounding of an ill-conditioned basis
      for (Index i = 0; i < size; ++i) {
        for (Index j = 0; j < size; ++j)
          a(i, j) = Scalar(Wide(x[i * size + j]) - nominal_(i, j)) * decay_;
      }
      sandwich(readout_, a, initial_);
      add_scaled(a, 1, center_);
    } else {
      for (Index i = 0; i < size; ++i) {
        for (Index j = 0; j < size; ++j) a(i, j) = Scalar(x[i * size + j]) * decay_;
      }
    }
    return sum_argument();
  }

  bool sum_argument() {
    const bool converges = sum_.forward();
    for (std::size_t h = 0; projects_ && h < estimates_.size(); ++h) {
      sandwich(initial_transposed_, sum_.at(h).own, initial_);
      sandwich(initial_transposed_, sum_.at(h).cross, initial_);
    }
    return converges;
  }

  void differentiate(double* gradient) {
    for (std::size_t h = 0; h < cosines_.size(); ++h) {
      auto& sums = sum_.at(h);
      cosines_[h].derivative(sums.own, sums.cross, other_cosines(estimates_, h), sums.by_own,
                             sums.by_cross);
      if (projects_) {
        sandwich(initial_, sums.by_own, initial_transposed_);
        sandwich(initial_, sums.by_cross, initial_transposed_);
      }
    }
    Square& result = sum_.backward();
    if (whitens_) sandwich(initial_, result, readout_);
    const Index size = result.rows();
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j < size; ++j) {
        gradient[i * size + j] = static_cast<double>(result(j, i) * decay_);
      }
    }
  }

  A algebra_;
  bool whitens_;
  bool projects_;
  bool nominal_converges_ = true;
  Scalar decay_;
  Square initial_, initial_transposed_, readout_;
  Matrix nominal_;
  Square scratch_, center_;
  IteratedSum<A> sum_;
  std::vector<DistanceEstimate> estimates_;
  std::vector<CompoundCosine<Wide>> cosines_;
};

}  // namespace koopset
