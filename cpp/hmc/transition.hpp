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

// The two ends of a transition. The path between them may follow any force that depends on the
// position alone: leapfrog is then still reversible and preserves volume, so the test keeps the law
// of whatever potential both ends were measured with.
class Metropolis {
 public:
  explicit Metropolis(const Vector& start) : state(start), proposal(start) {}

  void propose(Random& random) {
    random.fill_normal(state.momentum);
    threshold_ = random.uniform();
    proposal = state;
  }

  // `path` has moved the proposal.
  template <Space S>
  Transition decide(const Path& path, S& space) {
    Transition result{path};
    if (path.ending != Ending::kComplete) return result;
    if (!(proposal.energy() < state.energy() + kDivergentEnergy)) {
      result.path.ending = Ending::kDiverged;
      return result;
    }
    result.probability = std::min(1.0, std::exp(state.energy() - proposal.energy()));
    if (threshold_ < result.probability) {
      result.accepted = space.admits(proposal.position);
      if (result.accepted) {
        std::swap(state, proposal);
      } else {
        result.path.ending = Ending::kBadReflection;
      }
    }
    return result;
  }

  State state, proposal;

 private:
  double threshold_ = 0;
};

// Whole transitions, under the potential's own force.
template <Potential P, Space S>
class Hmc {
 public:
  Hmc(P& potential, S& space, Random& random, const Vector& start)
      : potential_(potential), space_(space), random_(random), ends_(start) {
    potential_.evaluate(ends_.state);
  }

  const State& state() const { return ends_.state; }

  Transition advance(double step, int steps) {
    ends_.propose(random_);
    return ends_.decide(leapfrog(potential_, space_, ends_.proposal, step, steps), space_);
  }

 private:
  P& potential_;
  S& space_;
  Random& random_;
  Metropolis ends_;
};

}  // namespace koopset
