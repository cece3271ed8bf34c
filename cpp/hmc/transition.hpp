// One Markov transition: fresh momentum, a leapfrog path and the Metropolis test.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "hmc/leapfrog.hpp"
#include "hmc/random.hpp"

namespace koopset {

struct Transition {
  Path path;
  double probability = 0;
  bool accepted = false;
};

template <Potential P, Space S>
class Hmc {
 public:
  Hmc(P& potential, S& space, Random& random, const Vector& start)
      : potential_(potential), space_(space), random_(random), state_(start), proposal_(start) {
    potential_.evaluate(state_);
  }

  const State& state() const { return state_; }

  Transition advance(double step, int steps) {
    random_.fill_normal(state_.momentum);
    const double threshold = random_.uniform();
    proposal_ = state_;
    Transition result{leapfrog(potential_, space_, proposal_, step, steps)};
    if (result.path.ending != Ending::kComplete) return result;
    result.probability = std::min(1.0, std::exp(state_.energy() - proposal_.energy()));
    if (threshold < result.probability) {
      result.accepted = space_.admits(proposal_.position);
      if (result.accepted) {
        std::swap(state_, proposal_);
      } else {
        result.path.ending = Ending::kBadReflection;
      }
    }
    return result;
  }

 private:
  P& potential_;
  S& space_;
  Random& random_;
  State state_;
  State proposal_;
};

}  // namespace koopset
