// One random stream per chain. The standard fixes the engine's bits but not its distributions',
// so the two that are needed are written out.
#pragma once

#include <cmath>
#include <cstdint>
#include <random>

#include "linalg/types.hpp"

namespace koopset {

class Random {
 public:
  // A mirrored stream has the same uniform numbers, and the negatives of the normal ones.
  Random(std::uint64_t seed, std::uint64_t stream, bool mirrored = false)
      : engine_(seeded(seed, stream)), sign_(mirrored ? -1 : 1) {}

  double uniform() { return static_cast<double>(engine_() >> 11) * 0x1p-53; }
  double uniform(double low, double high) { return low + (high - low) * uniform(); }

  // Marsaglia's polar method.
  void fill_normal(Vector& out) {
    for (Index k = 0; k < out.size();) {
      const double x = uniform(-1, 1);
      const double y = uniform(-1, 1);
      const double square = x * x + y * y;
      if (square >= 1 || square == 0) continue;
      const double stretch = sign_ * std::sqrt(-2 * std::log(square) / square);
      out[k++] = x * stretch;
      if (k < out.size()) out[k++] = y * stretch;
    }
  }

 private:
  static std::mt19937_64 seeded(std::uint64_t seed, std::uint64_t stream) {
    std::seed_seq words{seed, seed >> 32, stream, stream >> 32};
    return std::mt19937_64(words);
  }

  std::mt19937_64 engine_;
  double sign_;
};

}  // namespace koopset
