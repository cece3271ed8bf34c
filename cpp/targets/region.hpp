// The region that all constraints allow, and motion that reflects off its boundary.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "hmc/flow.hpp"
#include "hmc/state.hpp"
#include "targets/constraint.hpp"
#include "targets/transform.hpp"

namespace koopset {

using Constraints = std::vector<std::shared_ptr<const Constraint>>;

class Region {
 public:
  Region(Transform& transform, const Constraints& constraints, Flow flow);

  // Follows the flow for `time`, and counts the reflections. False if one is undefined, there are
  // too many, or the way back would not retrace the way there.
  bool drift(State& state, double time, int& reflections);

  // By each constraint's exact value, where drift() may rely on bounds.
  bool admits(const Vector& position);

  // The same, but quick to say no.
  bool contains(const Vector& position);

  // Pushes a position across the constraints that it is beyond. False if it does not get inside.
  bool enter(Vector& position);

 private:
  struct Crossing {
    double time;
    Constraint* boundary;
  };

  std::optional<int> reflect_along(Vector& position, Vector& momentum, double time);
  std::optional<Crossing> first_crossing(Constraint* boundary, double time, const Constraint* left);
  Constraint* violated(const Vector& point, const Constraint* except = nullptr);
  bool find_normal(Constraint& boundary, const Vector& point);

  Transform& transform_;
  Flow flow_;
  std::vector<std::unique_ptr<Constraint>> constraints_;
  Vector origin_, velocity_, probe_, by_point_;         // in the space of points
  Vector normal_, end_, start_, back_, back_momentum_;  // in the chain's coordinates
};

}  // namespace koopset
