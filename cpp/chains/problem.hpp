// What every sampler is given.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>

#include "hmc/random.hpp"
#include "targets/region.hpp"

namespace koopset {

// The random stream of what comes before the chains or rays, whose streams are their numbers.
inline constexpr std::uint64_t kSetupStream = ~std::uint64_t{0};

// The logit distance from which single precision is tried. A float holds cos² to about 1e-7, which
// is a thousandth of d² here.
inline constexpr double kRoughFrom = -4.5;

struct Problem {
  // The stream of a chain or a ray. In pairs, numbers 2k and 2k + 1 get mirror images of one
  // stream. Each alone then has the law that it would have anyway.
  Random random(Index number) const {
    const auto stream = static_cast<std::uint64_t>(number);
    return paired ? Random(seed, stream / 2, stream % 2 == 1) : Random(seed, stream);
  }

  std::shared_ptr<const Kernel> kernel;
  std::shared_ptr<const MassMatrix> mass;
  Constraints constraints;
  std::uint64_t seed;
  bool paired = false;
  bool rough = true;  // whether a force may be in single precision
};

// One thread's view of a problem, which serves one chain or ray after another.
struct SamplerWorkspace {
  SamplerWorkspace(const Problem& problem, Flow flow)
      : transform(*problem.kernel, *problem.mass),
        region(transform, problem.constraints, flow),
        rough(problem.rough ? Transform::rough(*problem.kernel, *problem.mass) : nullptr) {}

  Transform transform;
  Region region;
  std::unique_ptr<Transform> rough;  // or null
};

// Where a batch of chains or rays writes. Its member j has the random stream `numbers[j]`, and
// fills the rows `rows[starts[j]]` up to but not including `rows[starts[j + 1]]`.
struct Draws {
  void write(Index k, Transform& transform, const Vector& position) {
    points.row(rows[k]) = transform.point_at(position);
    distances[rows[k]] = transform.reported_distance(position);
    ++finished;
  }

  // Draw k is the one before it again.
  void repeat(Index k) {
    points.row(rows[k]) = points.row(rows[k - 1]);
    distances[rows[k]] = distances[rows[k - 1]];
    ++finished;
  }

  Indices numbers;
  Indices starts;
  Indices rows;
  Matrix::MapType points;
  Vector::MapType distances;
  std::atomic<Index> finished = 0;
};

}  // namespace koopset
