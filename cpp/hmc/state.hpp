// A point in phase space, and what HMC asks of a potential and of a space.
#pragma once

#include <concepts>

#include "linalg/types.hpp"

namespace koopset {

struct State {
  explicit State(const Vector& start)
      : position(start), momentum(Vector::Zero(start.size())), gradient(momentum) {}

  double energy() const { return potential + momentum.squaredNorm() / 2; }

  Vector position;
  Vector momentum;
  Vector gradient;
  double potential = kInfinity;
};

// Sets the potential at the state's position, infinite where it is undefined, and the gradient of
// the part of it that the space's drift leaves out.
template <class T>
concept Potential = requires(T potential, State& state) { potential.evaluate(state); };

// Moves a state for a time, in a way that is reversible and preserves volume, or refuses.
template <class T>
concept Space = requires(T space, State& state, double time, int& reflections) {
  { space.drift(state, time, reflections) } -> std::same_as<bool>;
  { space.admits(state.position) } -> std::same_as<bool>;
};

}  // namespace koopset
