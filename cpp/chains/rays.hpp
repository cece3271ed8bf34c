// Independent draws: each follows a random ray from the nominal out to its own distance.
#pragma once

#include <cstdint>
#include <vector>

#include "chains/problem.hpp"
#include "runtime/parallel.hpp"

namespace koopset {

// The vectors have an entry for each draw of the batch.
struct Rays {
  Vector distances;
  Vector tolerances;  // by which logit d may fall short
  Vector scales;      // where each search starts
  Vector slopes;      // of logit d in the log scale there
  double radius;
};

struct RayReport {
  std::int64_t proposals = 0;    // rays tried
  std::int64_t evaluations = 0;  // of the distance
};

// Rows of a log scale and its logit distance along one pilot ray, both rising, which spare every
// draw the search from afar. With many coordinates all rays are nearly alike, and the rows then go
// on to the `farthest` distance.
Matrix pilot_ray(const Problem& problem, double farthest);

// W ξ for standard normal ξ, a row of `size` entries each.
Matrix gaussian_directions(const MassMatrix& mass, Index size, Index count, std::uint64_t seed);

// A ray that ends outside the region, or levels off too soon, is replaced. A draw whose rays keep
// failing settles for ever smaller distances, and throws if even the smallest fails.
std::vector<RayReport> run_rays(const Problem& problem, const Rays& method, Draws& draws,
                                const ThreadPool& pool);

}  // namespace koopset
