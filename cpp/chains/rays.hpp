// Independent draws: each follows a random ray from the nominal out to its own distance.
#pragma once

#include <cstdint>
#include <vector>

#include "chains/problem.hpp"
#include "runtime/parallel.hpp"

namespace koopset {

struct Rays {
  Vector distances;  // one for each draw of the batch
  double tolerance;  // by which logit d may fall short
  double radius;
  double scale_per_distance = 1;  // where each search starts
};

struct RayReport {
  std::int64_t proposals = 0;    // rays tried
  std::int64_t evaluations = 0;  // of the distance
};

// Along one pilot ray, which spares every draw the search from afar.
double scale_per_distance(const Problem& problem);

// W ξ for standard normal ξ, a row of `size` entries each.
Matrix gaussian_directions(const MassMatrix& mass, Index size, Index count, std::uint64_t seed);

// A ray that ends outside the region, or levels off too soon, is replaced. A draw whose rays keep
// failing settles for ever smaller distances, and throws if even the smallest fails.
std::vector<RayReport> run_rays(const Problem& problem, const Rays& method, Draws& draws,
                                const ThreadPool& pool);

}  // namespace koopset
