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

// Sets the potential and its gradient at the state's position; the potential is infinite where it
// is undefined.
template <class T>
concept Potential = requires(T potential, State& state) { potential.evaluate(state); };

// Moves a state freely for a time, in a way that is reversible and preserves volume, or refuses.
template <class T>
concept Space = requires(T space, State& state, double time, int& reflections) {
  { space.drift(state, time, reflections) } -> std::same_as<bool>;
  { space.admits(state.position) } -> std::same_as<bool>;
};

}  // namespace koopset
