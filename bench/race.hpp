// Timing, and the arithmetic peak that times are measured against.
#pragma once

#include <algorithm>
#include <chrono>
#include <cmath>
#include <functional>
#include <vector>

#include "linalg/tile.hpp"

namespace koopset::bench {

using Job = std::function<void()>;

inline double seconds(const Job& job, long repeats = 1) {
  const auto start = std::chrono::steady_clock::now();
  for (long k = 0; k < repeats; ++k) job();
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  return elapsed.count() / static_cast<double>(repeats);
}

// The best time of each job. They take turns, so that a busy spell slows them alike.
inline std::vector<double> race(const std::vector<Job>& jobs, int rounds) {
  std::vector<double> best(jobs.size());
  for (std::size_t k = 0; k < jobs.size(); ++k) best[k] = seconds(jobs[k]);
  for (int round = 0; round < rounds; ++round) {
    for (std::size_t k = 0; k < jobs.size(); ++k) {
      best[k] = std::min(best[k], seconds(jobs[k], std::max(1L, std::lround(0.001 / best[k]))));
    }
  }
  return best;
}

inline constexpr int kPeakRounds = 20000;
inline constexpr double kPeakFlops = 2.0 * kLanes * kAccumulators * kPeakRounds;
inline volatile double opaque = 0.5;  // keeps the compiler from working the loop out

// Independent multiply-adds that never leave the registers.
inline void peak() {
  const Pack factor = Pack{} + opaque;
  Pack sums[kAccumulators];
  for (Pack& sum : sums) sum = Pack{} + opaque;
  for (int round = 0; round < kPeakRounds; ++round) {
#pragma GCC unroll 32
    for (Pack& sum : sums) sum = sum * factor + factor;
  }
  Pack total = {};
  for (const Pack& sum : sums) total += sum;
  opaque = total[0] / (2 * kAccumulators);
}

}  // namespace koopset::bench
