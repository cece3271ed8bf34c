#include "chains/rays.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "hmc/random.hpp"

namespace koopset {
namespace {

// Tries at the full distance. Where one ray in ten is accepted, one draw in 40,000 needs more.
constexpr int kPatience = 100;
// A ray that levels off is followed far out, at the cost of ten that arrive.
constexpr int kLevelled = 12;
constexpr double kRetreat = 0.05;  // in logit d, for each further try
constexpr int kMostTries = kPatience + 400;

// Leaves the accepted ray in `ray`, and the transform at its scale.
RayReport draw_ray(SamplerWorkspace& own, Random& random, const Rays& method, double target,
                   Vector& ray) {
  RayReport report;
  double farthest = -kInfinity;  // of the rays that levelled off
  for (int levelled = 0; report.proposals < kMostTries;) {
    if (++report.proposals > kPatience) target -= kRetreat;
    random.fill_normal(ray);
    const double distance = 1 / (1 + std::exp(-target));
    const auto found = own.transform.search_ray(ray, target, method.scale_per_distance * distance,
                                                method.tolerance);
    report.evaluations += found.evaluations;
    if (found.scale > 0 && found.shortfall <= std::max(method.tolerance, 0.01)) {
      if (own.region.contains(ray) && own.transform.reported_distance(ray) <= method.radius) {
        return report;
      }
      continue;
    }
    if (found.scale > 0) farthest = std::max(farthest, target - found.shortfall);
    if (++levelled % kLevelled != 0) continue;
    if (std::isinf(farthest)) throw std::invalid_argument(kBlind);
    target = std::min(target, farthest) - kRetreat;
  }
  throw std::invalid_argument(
      "no ray from the nominal satisfies all the constraints, however short; widen their bounds, "
      "or use CalibratedHMC, which reflects off them");
}

}  // namespace

double scale_per_distance(const Problem& problem) {
  constexpr double kDistance = 0.05;
  Transform transform(*problem.kernel, *problem.mass);
  Vector ray(transform.dimension());
  Random(problem.seed, kSetupStream).fill_normal(ray);
  const double rough = 1 / ray.norm();
  const auto found = transform.search_ray(ray, logit(kDistance), rough * kDistance, 0.02);
  return found.scale > 0 && found.shortfall < 0.1 ? found.scale / kDistance : rough;
}

Matrix gaussian_directions(const MassMatrix& mass, Index size, Index count, std::uint64_t seed) {
  const auto own = mass.clone();
  Random random(seed, kSetupStream);
  Vector coordinates(own->dimension());
  Vector direction(size);
  Matrix directions(count, size);
  for (Index k = 0; k < count; ++k) {
    random.fill_normal(coordinates);
    own->pushforward(coordinates, direction);
    std::copy_n(direction.data(), size, &directions(k, 0));
  }
  return directions;
}

std::vector<RayReport> run_rays(const Problem& problem, const Rays& method, Draws& draws,
                                const ThreadPool& pool) {
  std::vector<RayReport> reports(draws.numbers.size());
  pool.run(draws.numbers.size(), [&]() -> Task {
    return [&, own = std::make_shared<SamplerWorkspace>(problem, Flow::kStraight),
            ray = Vector(problem.mass->dimension())](Index slot) mutable {
      Random random = problem.random(draws.numbers[slot]);
      reports[slot] = draw_ray(*own, random, method, logit(method.distances[slot]), ray);
      draws.write(slot, own->transform, ray);
    };
  });
  return reports;
}

}  // namespace koopset
