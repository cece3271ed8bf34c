#include "targets/region.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/root.hpp"
#include "runtime/parallel.hpp"

namespace koopset {
namespace {

constexpr int kMaxBounces = 12;       // in one leapfrog step
constexpr double kOnTheWall = 1e-11;  // as a share of the change in f over a step
constexpr double kRetraced = 1e-6;    // as a share of the step's length
constexpr int kMaxPushes = 300;

}  // namespace

Region::Region(Chart& chart, const Constraints& constraints)
    : chart_(chart),
      origin_(chart.size()),
      velocity_(chart.size()),
      probe_(chart.size()),
      by_point_(chart.size()),
      normal_(chart.dimension()),
      end_(chart.dimension()),
      start_(chart.dimension()),
      back_(chart.dimension()),
      back_momentum_(chart.dimension()) {
  for (const auto& constraint : constraints) walls_.push_back(constraint->clone());
}

bool Region::drift(State& state, double time, int& reflections) {
  if (walls_.empty()) {
    state.position += time * state.momentum;
    return true;
  }
  start_ = state.position;
  const auto bounces = bounce_along(state.position, state.momentum, time);
  if (!bounces) return false;
  if (*bounces == 0) return true;
  reflections += *bounces;
  // In a region that is not convex, the way back may meet another crossing, or miss this one.
  back_ = state.position;
  back_momentum_ = -state.momentum;
  return bounce_along(back_, back_momentum_, time) == bounces &&
         (back_ - start_).norm() <= kRetraced * time * state.momentum.norm();
}

std::optional<int> Region::bounce_along(Vector& position, Vector& momentum, double time) {
  const Constraint* left = nullptr;
  for (int bounces = 0; bounces <= kMaxBounces; ++bounces) {
    end_ = position + time * momentum;
    Constraint* wall = violated(chart_.place(end_));
    if (wall == nullptr) {
      position = end_;
      return bounces;
    }
    origin_ = chart_.place(position);
    chart_.push(momentum, velocity_);
    const auto crossing = first_crossing(wall, time, left);
    if (!crossing || !find_normal(*crossing->wall, probe_)) break;
    position += crossing->time * momentum;
    momentum -= (2 * momentum.dot(normal_) / normal_.squaredNorm()) * normal_;
    time -= crossing->time;
    left = crossing->wall;
  }
  return std::nullopt;
}

// `wall` is violated at origin + time velocity, and the origin lies on the wall `left`, if any.
// Leaves the crossing point in probe_.
std::optional<Region::Crossing> Region::first_crossing(Constraint* wall, double time,
                                                       const Constraint* left) {
  for (std::size_t round = 0; round < 2 * walls_.size(); ++round) {
    const auto margin = [&](double t) {
      checkpoint();
      probe_ = origin_ + t * velocity_;
      return wall->margin(probe_);
    };
    Probe outside{time, margin(time)};
    Probe inside{0, wall == left ? -1 : std::max(margin(0), 0.0)};
    // From a wall the origin is itself a root, so look for a point inside the chord.
    for (int halvings = 0; !(inside.value >= 0); ++halvings) {
      if (halvings == 20) return std::nullopt;
      const Probe middle{outside.at / 2, margin(outside.at / 2)};
      (middle.value >= 0 ? inside : outside) = middle;
    }
    const double change = std::isnan(outside.value) ? 0 : inside.value - outside.value;
    time = find_root(margin, inside, outside, kOnTheWall * change).at;
    probe_ = origin_ + time * velocity_;
    Constraint* earlier = violated(probe_, wall);
    if (earlier == nullptr) return Crossing{time, wall};
    wall = earlier;
  }
  return std::nullopt;
}

Constraint* Region::violated(const Vector& point, const Constraint* except) {
  for (const auto& wall : walls_) {
    if (wall.get() != except && !wall->contains(point)) return wall.get();
  }
  return nullptr;
}

bool Region::find_normal(Constraint& wall, const Vector& point) {
  if (!wall.gradient(point, by_point_)) return false;
  chart_.pull(by_point_, normal_);
  return std::isnormal(normal_.squaredNorm());
}

bool Region::admits(const Vector& position) {
  return std::ranges::all_of(
      walls_, [&](const auto& wall) { return wall->margin(chart_.place(position)) >= 0; });
}

bool Region::enter(Vector& position) {
  for (int push = 0; push < kMaxPushes; ++push) {
    checkpoint();
    const Vector& point = chart_.place(position);
    Constraint* wall = violated(point);
    if (wall == nullptr) return admits(position);
    const double f = wall->value(point);
    if (!std::isfinite(f) || !find_normal(*wall, point)) return false;
    // A Newton step to a little way inside, so that the walk ends and does not creep up to a wall.
    const double excess = f - std::clamp(f, wall->lower, wall->upper);
    const double depth = std::min(std::abs(excess) + 1e-3 * normal_.norm() * position.norm(),
                                  wall->upper - wall->lower);
    position -= (excess + std::copysign(depth / 2, excess)) / normal_.squaredNorm() * normal_;
  }
  return false;
}

}  // namespace koopset
