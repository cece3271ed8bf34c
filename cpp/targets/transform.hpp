// One chain's coordinates: x = nominal + scale W ξ, and the distance as a function of ξ.
#pragma once

#include <algorithm>
#include <cmath>
#include <memory>

#include "kernels/evaluator.hpp"
#include "linalg/root.hpp"
#include "targets/mass_matrix.hpp"

namespace koopset {

inline constexpr const char* kUnmeasurable =
    "the kernel cannot be evaluated near the nominal, because its sum overflows, diverges or is "
    "lost to cancellation; raise the discount, or lower the horizon or the order";
inline constexpr const char* kBlind =
    "the kernel's distance does not change with the free entries; free more entries or choose "
    "another kernel";

inline double logit(double p) { return std::log(p / (1 - p)); }

class Transform {
 public:
  Transform(const Kernel& kernel, const MassMatrix& mass)
      : nominal_(kernel.nominal()),
        evaluator_(kernel),
        mass_(mass.clone()),
        placed_(Vector::Constant(mass.dimension(), kNaN)),
        offset_(nominal_.size()),
        point_(nominal_.size()),
        by_point_(nominal_.size()) {}

  Index dimension() const { return placed_.size(); }
  Index size() const { return nominal_.size(); }
  void set_scale(double scale) { scale_ = scale; }

  // The constraints and the potential ask for the same point in turn, so the last W ξ is kept.
  const Vector& point_at(const Vector& coordinates) {
    if (coordinates != placed_) {
      placed_ = coordinates;
      mass_->pushforward(coordinates, offset_);
    }
    return point_ = nominal_ + scale_ * offset_;
  }

  void pushforward(const Vector& momentum, Vector& velocity) {
    mass_->pushforward(momentum, velocity);
    velocity *= scale_;
  }

  void pullback(const Vector& by_point, Vector& by_coordinates) {
    mass_->pullback(by_point, by_coordinates);
    by_coordinates *= scale_;
  }

  // Writes ∂(d²)/∂ξ unless `gradient` is null.
  DistanceEstimate distance(const Vector& coordinates, Vector* gradient, double tolerance) {
    const DistanceEstimate estimate = evaluator_.distance(
        point_at(coordinates).data(), gradient != nullptr ? by_point_.data() : nullptr, tolerance);
    if (gradient != nullptr) {
      if (std::isnan(estimate.squared)) by_point_.setConstant(kNaN);
      pullback(by_point_, *gradient);
    }
    return estimate;
  }

  struct Reach {
    double scale;      // 0 if the distance does not move along the ray
    double shortfall;  // in logit d; positive where the ray levels off before the target
  };

  // The scale at which logit d first reaches `target` along a ray. Leaves the transform's scale
  // unset.
  Reach reach(const Vector& ray, double target, double guess) {
    const auto shortfall = [&](double log_scale) {
      scale_ = std::exp(log_scale);
      return target - distance(ray, nullptr, Evaluator::kSteering).logit();
    };
    const auto probe = [&](double at) { return Probe{at, shortfall(at)}; };
    // Near the nominal d is proportional to the scale, so the shortfall is the step to take.
    // Farther out d may fall again, and short steps keep the search from jumping a crossing.
    Probe near = probe(std::log(guess));
    for (int round = 0; round < kRounds && !(near.value >= 0); ++round) {
      near = probe(near.at - (near.value > -5 ? 0.3 - near.value : 5));
    }
    Probe best = near;
    for (int round = 0; round < kRounds && near.value >= 0; ++round) {
      const double linear = std::max(0.7, near.value - target + logit(0.02));
      const Probe far = probe(near.at + std::min({near.value + 0.05, linear, 5.0}));
      if (!(far.value >= 0)) {
        best = find_root(shortfall, near, far, 0.005);
        break;
      }
      near = far;
      if (near.value < best.value - 0.005) best = near;
    }
    return {target - best.value > logit(1e-13) ? std::exp(best.at) : 0, best.value};
  }

 private:
  static constexpr int kRounds = 60;

  const Vector& nominal_;
  Evaluator evaluator_;
  std::unique_ptr<MassMatrix> mass_;
  double scale_ = 1;
  Vector placed_, offset_, point_, by_point_;
};

}  // namespace koopset
