// cos² = e_m(cross)² / (e_m(own) e_m(nominal)), shared by the operator and trajectory kernels.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>

#include "kernels/kernel.hpp"
#include "kernels/noise.hpp"
#include "linalg/elementary.hpp"

namespace koopset {

template <class Scalar>
class CompoundCosine {
 public:
  CompoundCosine(Index size, int order) : order_(order), own_(size, order), cross_(size, order) {}

  template <class M>
  void set_nominal(const M& gram) {
    nominal_ = own_.evaluate(gram);
  }

  // From the matrices of a point that differs from the nominal in its rounding alone.
  template <class M>
  [[gnu::cold]] void set_noise(const M& own, const M& cross) {
    const auto change = [&](const Minors<Scalar>& minors) {
      Scalar ratio = minors.value / nominal_.value;
      for (int k = 0; k < order_; ++k) ratio *= Scalar(nominal_.unit) / minors.unit;
      return ratio;
    };
    const Scalar a = change(own_.evaluate(own));
    const Scalar c = change(cross_.evaluate(cross));
    floor_ = kNoiseMargin * std::abs(static_cast<double>(a - c * c));
    drift_ = kNoiseMargin * std::abs(static_cast<double>(a - 1));
  }

  template <class M>
  DistanceEstimate evaluate(const M& own, const M& cross) {
    const Minors<Scalar>& a = own_.evaluate(own);
    const Minors<Scalar>& c = cross_.evaluate(cross);
    const Minors<Scalar>& b = nominal_;
    if (!std::isfinite(static_cast<double>(a.value + b.value + c.value))) return {};
    const double rounding_a = kRounding * a.condition;
    const double rounding_b = kRounding * b.condition;
    if (!(a.value > 0 && b.value > 0 &&
          std::abs(rounding_a) + std::abs(rounding_b) + floor_ + drift_ < 0.1)) {
      return {1, 0, kInfinity};
    }
    cross_weight_ = c.value / (a.value * b.value);
    if (c.value != 0 && (a.unit != c.unit || b.unit != c.unit)) {
      const Scalar ratio = (Scalar(a.unit) / c.unit) * (Scalar(b.unit) / c.unit);
      for (int k = 0; k < order_; ++k) cross_weight_ *= ratio;
    }
    const Scalar cosine_squared = cross_weight_ * c.value;
    own_weight_ = cosine_squared / a.value;
    const double near = std::clamp(static_cast<double>(cosine_squared), 0.0, 1.0);
    const double noise = floor_ * near + (drift_ > 0 ? drift_ * std::sqrt(near * (1 - near)) : 0);
    const double error = noise + near * (std::abs(rounding_a) + std::abs(rounding_b)) +
                         2 * std::sqrt(near * std::abs(rounding_a * rounding_b));
    return {std::clamp(static_cast<double>(1 - cosine_squared), 0.0, 1.0), near, error};
  }

  // The transposed derivatives of weight d² in the two matrices last evaluated. The first is
  // doubled, because a point enters its own Gram matrix twice.
  template <class M>
  void derivative(const M& own, const M& cross, double weight, M& by_own, M& by_cross) {
    own_.derivative(own, own_weight_ * (2 * weight), by_own);
    cross_.derivative(cross, cross_weight_ * (-2 * weight), by_cross);
  }

  // Of the cosine last evaluated.
  double sign() const { return cross_weight_ < Scalar(0) ? -1 : 1; }

  template <class M>
  Similarity similarity(const M& cross, M& scratch) {
    const Minors<Scalar>& c = cross_.evaluate(cross);
    const auto norm = [&] { return std::sqrt(static_cast<double>(dot(scratch, scratch))); };
    assign_scaled(scratch, c.unit, cross);
    double error = kRounding * norm();
    cross_.derivative(cross, 1 / c.unit, scratch);
    error *= norm();
    auto value = static_cast<double>(c.value);
    if (std::isfinite(drift_)) error += drift_ * std::abs(value);
    for (int k = 0; k < order_; ++k) {
      value /= c.unit;
      error /= c.unit;
    }
    return {value, error};
  }

 private:
  static constexpr double kRounding =
      4 * static_cast<double>(std::numeric_limits<Scalar>::epsilon());

  int order_;
  ElementarySymmetric<Scalar> own_, cross_;
  Minors<Scalar> nominal_;
  double floor_ = 0;  // the error of d² at d = 0
  double drift_ = 0;  // the relative error of each e_m
  Scalar own_weight_ = 0;
  Scalar cross_weight_ = 0;
};

}  // namespace koopset
