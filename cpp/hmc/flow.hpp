// The part of the motion that the integrator solves exactly, between two kicks.
#pragma once

#include <cmath>
#include <cstdint>

#include "linalg/types.hpp"

namespace koopset {

// kHarmonic is the motion under the potential ½|ξ|², a rotation of phase space. Leapfrog's own
// error in that term adds up over the dimensions, and would force the step down as n^(-1/4).
enum class Flow : std::uint8_t { kStraight, kHarmonic };

// After a time, the position is `cosine` position + `sine` momentum.
struct FlowMap {
  FlowMap(Flow flow, double time)
      : cosine(flow == Flow::kHarmonic ? std::cos(time) : 1),
        sine(flow == Flow::kHarmonic ? std::sin(time) : time),
        pull(flow == Flow::kHarmonic ? sine : 0) {}

  void apply(Vector& position, Vector& momentum) const {
    for (Index k = 0; k < position.size(); ++k) {
      const double before = position[k];
      position[k] = cosine * before + sine * momentum[k];
      momentum[k] = cosine * momentum[k] - pull * before;
    }
  }

  double cosine;
  double sine;
  double pull;
};

}  // namespace koopset
