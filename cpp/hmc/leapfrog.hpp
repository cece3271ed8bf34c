// The one integrator, for every kernel and sampler.
#pragma once

#include <cstdint>

#include "hmc/state.hpp"
#include "runtime/parallel.hpp"

namespace koopset {

enum class Ending : std::uint8_t { kComplete, kDiverged, kBadReflection };

struct Path {
  Ending ending = Ending::kComplete;
  int steps = 0;
  int reflections = 0;
};

inline constexpr double kDivergentEnergy = 1000;

// The state's gradient must be current, and is current again on a complete path.
template <Potential P, Space S>
Path leapfrog(P& potential, S& space, State& state, double step, int steps) {
  const double ceiling = state.energy() + kDivergentEnergy;
  Path path;
  while (path.steps < steps && path.ending == Ending::kComplete) {
    checkpoint();
    ++path.steps;
    state.momentum -= (step / 2) * state.gradient;
    if (!space.drift(state, step, path.reflections)) {
      path.ending = Ending::kBadReflection;
      break;
    }
    potential.evaluate(state);
    state.momentum -= (step / 2) * state.gradient;
    if (!(state.energy() < ceiling)) path.ending = Ending::kDiverged;
  }
  return path;
}

}  // namespace koopset
