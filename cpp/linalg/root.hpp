// Bracketed root search, for pilot rays and for boundary crossings.
#pragma once

#include <algorithm>
#include <cmath>

namespace koopset {

struct Probe {
  double at;
  double value;
};

// Narrows a bracket with inside.value >= 0 > outside.value until the inside value is at most
// `tolerance`, and returns the inside end. A NaN counts as outside.
// This is the secant method on the latest two probes, with bisection as its safeguard.
template <class Function>
Probe find_root(const Function& f, Probe inside, Probe outside, double tolerance) {
  Probe older = inside;
  Probe newer = outside;
  double width = std::abs(outside.at - inside.at);
  const double resolution = 1e-14 * width;
  for (int round = 1; inside.value > tolerance; ++round) {
    const auto [low, high] = std::minmax(inside.at, outside.at);
    if (high - low <= resolution || round > 200) break;
    // Aiming at half the tolerance lets the search end on the inside from either direction.
    const double slope = (newer.value - older.value) / (newer.at - older.at);
    double at = newer.at - (newer.value - tolerance / 2) / slope;
    const bool review = round % 6 == 0;
    if (!(low < at && at < high) || (review && high - low > width / 4)) at = (low + high) / 2;
    if (review) width = high - low;
    older = newer;
    newer = {at, f(at)};
    (newer.value >= 0 ? inside : outside) = newer;
  }
  return inside;
}

}  // namespace koopset
