// One chain's coordinates: x = nominal + scale W ξ, and the distance as a function of ξ.
#pragma once

#include <cmath>
#include <memory>

#include "kernels/evaluator.hpp"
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
  Transform(const Kernel& kernel, const MassMatrix& mass);
  Transform(const Vector& nominal, Evaluator evaluator, std::unique_ptr<MassMatrix> mass);

  // The same in single precision, or null where that would be no quicker.
  static std::unique_ptr<Transform> rough(const Kernel& kernel, const MassMatrix& mass);

  Index dimension() const { return coordinates_.size(); }
  Index size() const { return nominal_.size(); }
  const Vector& nominal() const { return nominal_; }
  void set_scale(double scale);

  // The constraints and the potential ask for the same point in turn, so the last one is kept.
  const Vector& point_at(const Vector& coordinates);
  void pushforward(const Vector& momentum, Vector& velocity);
  void pullback(const Vector& by_point, Vector& by_coordinates);

  // Writes ∂(d²)/∂ξ unless `gradient` is null.
  DistanceEstimate distance(const Vector& coordinates, Vector* gradient, double tolerance);

  // As accurate as users are promised, or else as accurate as a chain needs.
  double reported_distance(const Vector& coordinates);

  struct RaySearch {
    double scale;      // 0 if the distance does not move along the ray
    double shortfall;  // in logit d; above the tolerance where the ray levels off before the target
    int evaluations;
  };

  // The scale at which logit d first reaches `target` along a ray, or falls short of it by at most
  // `tolerance`. The transform is left at that scale.
  RaySearch search_ray(const Vector& ray, double target, double guess, double tolerance);

 private:
  const Vector& nominal_;
  Evaluator evaluator_;
  std::unique_ptr<MassMatrix> mass_;
  double scale_ = 1;
  Vector coordinates_, offset_, point_, by_point_;  // offset_ is W coordinates_
  bool moved_ = true;                               // since point_ was worked out
  DistanceEstimate estimate_;                       // at point_, or NaN
};

}  // namespace koopset
