// The region that all constraints allow, and straight-line motion that reflects off its
// constraints.
#pragma once

#include <memory>
#include <optional>
#include <vector>

#include "hmc/state.hpp"
#include "targets/constraint.hpp"
#include "targets/transform.hpp"

namespace koopset {

using Constraints = std::vector<std::shared_ptr<const Constraint>>;

class Region {
 public:
  Region(Transform& transform, const Constraints& constraints);

  // Moves for `time` at constant speed, and counts the bounces. False if a reflection is undefined,
  // there are too many, or the way back would not retrace the way there.
  bool drift(State& state, double time, int& reflections);

  // By each constraint's exact value, where drift() may rely on bounds.
  bool admits(const Vector& position);

  // Pushes a position across the constraints that it is beyond. False if it does not get inside.
  bool enter(Vector& position);

 private:
  struct Crossing {
    double time;
    Constraint* boundary;
  };

  std::optional<int> bounce_along(Vector& position, Vector& momentum, double time);
  std::optional<Crossing> first_crossing(Constraint* boundary, double time, const Constraint* left);
  Constraint* violated(const Vector& point, const Constraint* except = nullptr);
  bool find_normal(Constraint& boundary, const Vector& point);

  Transform& transform_;
  std::vector<std::unique_ptr<Constraint>> constraints_;
  Vector origin_, velocity_, probe_, by_point_;         // in the space of points
  Vector normal_, end_, start_, back_, back_momentum_;  // in the chain's coordinates
};

}  // namespace koopset
