#include "chains/start.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <vector>

namespace koopset {
namespace {

constexpr int kPilots = 9;
constexpr double kArrived = 0.02;  // in logit d
constexpr double kAgrees = 0.3;    // in the log scale

struct Pilot {
  Vector ray;
  Transform::RaySearch found;
};

// The first ray that arrives near the shared scale, stretched to it. Failing that, the ray with the
// median scale among those that arrive, or else the one that comes nearest.
Pilot choose_pilot(Transform& transform, Random& random, double target, double shared_scale) {
  std::vector<Pilot> pilots;
  double guess = std::isnan(shared_scale) ? 1e-3 * std::exp(std::min(target, 0.0)) : shared_scale;
  for (int k = 0; k < kPilots; ++k) {
    Vector ray(transform.dimension());
    random.fill_normal(ray);
    const auto found = transform.search_ray(ray, target, guess, kArrived / 2);
    if (found.scale == 0) continue;
    if (found.shortfall < kArrived) {
      const double stretch = found.scale / shared_scale;
      if (std::abs(std::log(stretch)) < kAgrees) return {stretch * ray, {shared_scale, 0, 0}};
      guess = found.scale / 2;
    }
    pilots.push_back({ray, found});
  }
  if (pilots.empty()) throw std::invalid_argument(kBlind);
  const auto shortfall = [](const Pilot& pilot) { return pilot.found.shortfall; };
  const double nearest = shortfall(*std::ranges::min_element(pilots, {}, shortfall));
  std::erase_if(pilots, [&](const Pilot& pilot) { return shortfall(pilot) > nearest + kArrived; });
  std::ranges::sort(pilots, {}, [](const Pilot& pilot) { return pilot.found.scale; });
  return pilots[pilots.size() / 2];
}

// Walks towards a distance without leaving the region, by Newton steps and by stretches of the
// whole ray in turn. Returns the logit distance that it reached.
double approach(Transform& transform, Region& region, Vector& position, double target) {
  const double at_first = transform.distance(position, nullptr, Evaluator::kSteering).logit();
  if (std::abs(target - at_first) < kArrived) return target;
  Vector gradient(position.size());
  Vector trial_gradient(position.size());
  DistanceEstimate here = transform.distance(position, &gradient, Evaluator::kSteering);
  double stride = 0.5;
  for (int round = 0; round < 200 && stride > 0.003; ++round) {
    const double gap = target - here.logit();
    if (std::abs(gap) < kArrived) return target;
    const double step = std::clamp(gap, -stride, stride);
    Vector trial = position * std::exp(step);
    if (round % 2 == 1) {
      trial = position + step / (here.logit_slope() * gradient.squaredNorm()) * gradient;
    }
    const bool inside = region.enter(trial);
    const DistanceEstimate there = transform.distance(trial, &trial_gradient, Evaluator::kSteering);
    if (inside && std::abs(target - there.logit()) < std::abs(gap) - std::abs(step) / 20) {
      position = trial;
      gradient = trial_gradient;
      here = there;
      stride = std::min(1.5 * stride, 1.0);
    } else {
      stride *= 0.7;
    }
  }
  return here.logit();
}

}  // namespace

void move_inside(Transform& transform, Region& region, Vector& position) {
  for (int halvings = 0; halvings < 40; ++halvings, position /= 2) {
    Vector trial = position;
    if (region.enter(trial) &&
        transform.distance(trial, nullptr, Evaluator::kSteering).cosine_squared > 0) {
      position = trial;
      return;
    }
  }
  throw std::invalid_argument(
      "no starting point near the nominal satisfies all the constraints; widen their bounds, free "
      "more entries, or check their gradients");
}

Start start_at_distance(Transform& transform, Region& region, Random& random, double distance,
                        double shared_scale) {
  const double asked = logit(distance);
  Pilot pilot = choose_pilot(transform, random, asked, shared_scale);
  transform.set_scale(pilot.found.scale);
  move_inside(transform, region, pilot.ray);
  const double target = pilot.found.shortfall < kArrived ? asked : asked - pilot.found.shortfall;
  const double reached = approach(transform, region, pilot.ray, target);
  return {pilot.ray, pilot.found.scale, reached};
}

}  // namespace koopset
