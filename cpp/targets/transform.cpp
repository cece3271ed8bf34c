#include "targets/transform.hpp"

#include <algorithm>

#include "linalg/root.hpp"
#include "runtime/parallel.hpp"

namespace koopset {

Transform::Transform(const Kernel& kernel, const MassMatrix& mass)
    : Transform(kernel.nominal(), Evaluator(kernel), mass.clone()) {}

Transform::Transform(const Vector& nominal, Evaluator evaluator, std::unique_ptr<MassMatrix> mass)
    : nominal_(nominal),
      evaluator_(std::move(evaluator)),
      mass_(std::move(mass)),
      coordinates_(Vector::Constant(mass_->dimension(), kNaN)),
      offset_(nominal_.size()),
      point_(nominal_.size()),
      by_point_(Vector::Zero(nominal_.size())) {}

std::unique_ptr<Transform> Transform::rough(const Kernel& kernel, const MassMatrix& mass) {
  auto workspace = kernel.single_precision();
  if (!workspace) return nullptr;
  return std::make_unique<Transform>(kernel.nominal(), Evaluator(kernel, std::move(workspace)),
                                     mass.rounded());
}

void Transform::set_scale(double scale) {
  moved_ = moved_ || scale != scale_;
  scale_ = scale;
}

const Vector& Transform::point_at(const Vector& coordinates) {
  if (coordinates != coordinates_) {
    coordinates_ = coordinates;
    mass_->pushforward(coordinates, offset_);
    moved_ = true;
  }
  if (moved_) {
    point_ = nominal_ + scale_ * offset_;
    estimate_ = {};
    moved_ = false;
  }
  return point_;
}

void Transform::pushforward(const Vector& momentum, Vector& velocity) {
  mass_->pushforward(momentum, velocity);
  velocity *= scale_;
}

void Transform::pullback(const Vector& by_point, Vector& by_coordinates) {
  mass_->pullback(by_point, by_coordinates);
  by_coordinates *= scale_;
}

DistanceEstimate Transform::distance(const Vector& coordinates, Vector* gradient,
                                     double tolerance) {
  const double* point = point_at(coordinates).data();
  if (gradient != nullptr) {
    estimate_ = evaluator_.distance(point, by_point_.data(), tolerance);
    if (std::isnan(estimate_.squared)) {
      gradient->setConstant(kNaN);
    } else {
      pullback(by_point_, *gradient);
    }
  } else if (!(estimate_.error <= tolerance * estimate_.squared)) {
    estimate_ = evaluator_.distance(point, nullptr, tolerance);
  }
  return estimate_;
}

double Transform::reported_distance(const Vector& coordinates) {
  const double d = distance(coordinates, nullptr, Evaluator::kReported).distance();
  return std::isnan(d) ? distance(coordinates, nullptr, Evaluator::kSteering).distance() : d;
}

Transform::RaySearch Transform::search_ray(const Vector& ray, double target, double guess,
                                           double tolerance) {
  constexpr int kRounds = 60;
  constexpr double kLongest = 5;  // step in the log scale
  int evaluations = 0;
  const auto shortfall = [&](double log_scale) {
    checkpoint();
    ++evaluations;
    set_scale(std::exp(log_scale));
    return target - distance(ray, nullptr, Evaluator::kSteering).logit();
  };
  const auto probe = [&](double at) { return Probe{at, shortfall(at)}; };

  // Near the nominal d is proportional to the scale, so the shortfall is the step to take.
  Probe near = probe(std::log(guess));
  Probe far{kInfinity, kNaN};
  for (int round = 0; round < kRounds && !(near.value >= 0); ++round) {
    far = near;
    const double step = tolerance / 2 - near.value + 0.1 * round;
    near = probe(near.at - (step < kLongest ? step : kLongest));
  }
  // Farther out d may fall again, and short steps keep the search from jumping a crossing.
  Probe best = near;
  double slope = 1;
  for (int round = 0; round < kRounds && near.value > tolerance; ++round) {
    const double safe = std::clamp(near.value - target + logit(0.1), 0.7, kLongest);
    const double at = near.at + std::min((near.value - tolerance / 2) / slope, safe);
    const Probe next = far.at - near.at <= safe || at >= far.at ? far : probe(at);
    if (!(next.value >= 0)) {
      best = find_root(shortfall, near, next, tolerance);
      break;
    }
    slope = std::max((near.value - next.value) / (next.at - near.at), 0.01);
    near = next;
    if (near.value <= tolerance || near.value < best.value - 0.005) best = near;
  }
  const double scale = target - best.value > logit(1e-13) ? std::exp(best.at) : 0;
  set_scale(scale);
  return {scale, best.value, evaluations};
}

}  // namespace koopset
