// Powers that grow far may lose many more digits than their count of operations suggests, as those
// of a delay model of smooth data do. The loss is then measured, by summing once more for a nudged
// nominal.
#pragma once

#include <limits>

#include "linalg/types.hpp"

namespace koopset {

inline bool grows_far(double squared_norm, Index size) {
  return squared_norm > 1e3 * static_cast<double>(size);
}

// A factor that changes every rounding, and hardly anything else.
template <class Scalar>
Scalar nudge() {
  return 1 + 3 * std::numeric_limits<Scalar>::epsilon();
}

// One sample of an error may be small by chance.
inline constexpr double kNoiseMargin = 16;

}  // namespace koopset
