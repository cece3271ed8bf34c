#include "targets/region.hpp"

#include <algorithm>
#include <cmath>

#include "linalg/root.hpp"
#include "runtime/parallel.hpp"

namespace koopset {
namespace {

constexpr int kMaxReflections = 12;      // in one leapfrog step
constexpr double kOnTheBoundary = 1e-9;  // as a share of the change in f over a step
constexpr double kRetraced = 1e-6;       // as a share of the step's length
constexpr int kMaxPushes = 300;

}  // namespace

Region::Region(Transform& transform, const Constraints& constraints, Flow flow)
    : transform_(transform),
      flow_(flow),
      origin_(transform.size()),
      velocity_(transform.size()),
      probe_(transform.size()),
      by_point_(transform.size()),
      normal_(transform.dimension()),
      end_(transform.dimension()),
      start_(transform.dimension()),
      back_(transform.dimension()),
      back_momentum_(transform.dimension()) {
  for (const auto& constraint : constraints) constraints_.push_back(constraint->clone());
}

bool Region::drift(State& state, double time, int& reflections) {
  if (constraints_.empty()) {
    FlowMap(flow_, time).apply(state.position, state.momentum);
    return true;
  }
  start_ = state.position;
  const auto count = reflect_along(state.position, state.momentum, time);
  if (!count) return false;
  if (*count == 0) return true;
  reflections += *count;
  // In a region that is not convex, the way back may meet another crossing, or miss this one.
  back_ = state.position;
  back_momentum_ = -state.momentum;
  return reflect_along(back_, back_momentum_, time) == count &&
         (back_ - start_).norm() <= kRetraced * time * state.momentum.norm();
}

std::optional<int> Region::reflect_along(Vector& position, Vector& momentum, double time) {
  const Constraint* left = nullptr;
  for (int count = 0; count <= kMaxReflections; ++count) {
    const FlowMap whole(flow_, time);
    end_ = whole.cosine * position + whole.sine * momentum;
    Constraint* boundary = violated(transform_.point_at(end_));
    if (boundary == nullptr) {
      momentum = whole.cosine * momentum - whole.pull * position;
      position = end_;
      return count;
    }
    origin_ = transform_.point_at(position);
    transform_.pushforward(momentum, velocity_);
    const auto crossing = first_crossing(boundary, time, left);
    if (!crossing || !find_normal(*crossing->boundary, probe_)) break;
    FlowMap(flow_, crossing->time).apply(position, momentum);
    momentum -= (2 * momentum.dot(normal_) / normal_.squaredNorm()) * normal_;
    time -= crossing->time;
    left = crossing->boundary;
  }
  return std::nullopt;
}

// `boundary` is violated at `time` after the origin, which lies on the boundary `left`, if any.
// Leaves the crossing point in probe_.
std::optional<Region::Crossing> Region::first_crossing(Constraint* boundary, double time,
                                                       const Constraint* left) {
  const auto move_to = [&](double t) {
    const FlowMap map(flow_, t);
    probe_ = origin_ + (map.cosine - 1) * (origin_ - transform_.nominal()) + map.sine * velocity_;
  };
  for (std::size_t round = 0; round < 2 * constraints_.size(); ++round) {
    const auto margin = [&](double t) {
      checkpoint();
      move_to(t);
      return boundary->margin(boundary->quick_value(probe_));
    };
    Probe outside{time, margin(time)};
    Probe inside{0, boundary == left ? -1 : std::max(margin(0), 0.0)};
    // From a boundary the origin is itself a root, so look for a point inside the chord.
    for (int halvings = 0; !(inside.value >= 0); ++halvings) {
      if (halvings == 20) return std::nullopt;
      const Probe middle{outside.at / 2, margin(outside.at / 2)};
      (middle.value >= 0 ? inside : outside) = middle;
    }
    const double change = std::isnan(outside.value) ? 0 : inside.value - outside.value;
    time = find_root(margin, inside, outside, kOnTheBoundary * change).at;
    move_to(time);
    Constraint* earlier = violated(probe_, boundary);
    if (earlier == nullptr) return Crossing{time, boundary};
    boundary = earlier;
  }
  return std::nullopt;
}

Constraint* Region::violated(const Vector& point, const Constraint* except) {
  for (const auto& boundary : constraints_) {
    if (boundary.get() != except && !boundary->contains(point)) return boundary.get();
  }
  return nullptr;
}

bool Region::find_normal(Constraint& boundary, const Vector& point) {
  if (!boundary.gradient(point, by_point_)) return false;
  transform_.pullback(by_point_, normal_);
  return std::isnormal(normal_.squaredNorm());
}

bool Region::admits(const Vector& position) {
  return std::ranges::all_of(constraints_, [&](const auto& boundary) {
    return boundary->margin(transform_.point_at(position)) >= 0;
  });
}

bool Region::contains(const Vector& position) {
  return violated(transform_.point_at(position)) == nullptr && admits(position);
}

bool Region::enter(Vector& position) {
  for (int push = 0; push < kMaxPushes; ++push) {
    checkpoint();
    const Vector& point = transform_.point_at(position);
    Constraint* boundary = violated(point);
    if (boundary == nullptr) return admits(position);
    const double f = boundary->value(point);
    if (!std::isfinite(f) || !find_normal(*boundary, point)) return false;
    // A Newton step to a little way inside, so that the walk ends and does not creep up to a
    // boundary.
    const double excess = f - std::clamp(f, boundary->lower, boundary->upper);
    const double depth = std::min(std::abs(excess) + 1e-3 * normal_.norm() * position.norm(),
                                  boundary->upper - boundary->lower);
    position -= (excess + std::copysign(depth / 2, excess)) / normal_.squaredNorm() * normal_;
  }
  return false;
}

}  // namespace koopset
