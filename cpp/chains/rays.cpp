#include "chains/rays.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <utility>

#include "hmc/random.hpp"

namespace koopset {
namespace {

// Tries at the full distance. Where one ray in ten is accepted, one draw in 40,000 needs more.
constexpr int kPatience = 100;
// A ray that levels off is followed far out, at the cost of ten that arrive.
constexpr int kLevelled = 12;
constexpr double kRetreat = 0.05;  // in logit d, for each further try
constexpr int kMostTries = kPatience + 400;

constexpr Index kAlike = 400;  // coordinates, from which rays differ by a few per cent

// Wider than this, in logit d, the first exact distance mostly lands within the tolerance anyway.
constexpr double kNarrow = 0.04;

// Newton steps in single precision towards the middle of the tolerance, after which one exact
// distance is mostly enough. A ray that is far off its guess is left to the exact search, which
// takes care not to jump a crossing.
double aim(Transform& rough, const Vector& ray, double target, const Rays& method, Index slot,
           double scale, RayReport& report) {
  constexpr double kSlopeError = 0.03;  // from one ray to the next
  constexpr double kFar = 0.5;
  const double margin = method.tolerances[slot] / 2;
  double slope = method.slopes[slot];
  double step = 0;
  double miss = 0;
  for (int round = 0; round < 4; ++round) {
    checkpoint();
    ++report.evaluations;
    rough.set_scale(scale);
    const double reached = rough.distance(ray, nullptr, Evaluator::kSteering).logit();
    const double before = std::exchange(miss, target - margin - reached);
    if (round > 0) slope = (before - miss) / step;
    if (!(std::abs(miss) < kFar && std::abs(miss) < kFar * slope)) break;
    step = miss / slope;
    scale *= std::exp(step);
    if (kSlopeError * std::abs(miss) < margin) break;
  }
  return scale;
}

// Leaves the accepted ray in `ray`, and the transform at its scale.
RayReport draw_ray(SamplerWorkspace& own, Random& random, const Rays& method, Index slot,
                   Vector& ray) {
  RayReport report;
  const double asked = logit(method.distances[slot]);
  const double tolerance = method.tolerances[slot];
  double target = asked;
  double farthest = -kInfinity;  // of the rays that levelled off
  for (int levelled = 0; report.proposals < kMostTries;) {
    if (++report.proposals > kPatience) target -= kRetreat;
    random.fill_normal(ray);
    double guess = method.scales[slot] * std::exp(target - asked);
    if (own.rough && target > kRoughFrom && tolerance < kNarrow) {
      guess = aim(*own.rough, ray, target, method, slot, guess, report);
    }
    const auto found = own.transform.search_ray(ray, target, guess, tolerance);
    report.evaluations += found.evaluations;
    if (found.scale > 0 && found.shortfall <= std::max(tolerance, 0.01)) {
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

Matrix pilot_ray(const Problem& problem, double farthest) {
  constexpr double kFirst = 0.03;
  constexpr double kStride = 0.6;  // in logit d
  constexpr Index kMostRows = 16;
  SamplerWorkspace own(problem, Flow::kStraight);
  Vector ray(own.transform.dimension());
  Random(problem.seed, kSetupStream).fill_normal(ray);
  const double rough_scale = kFirst / ray.norm();
  Transform* guide = ray.size() >= kAlike && own.rough ? own.rough.get() : &own.transform;
  auto found = guide->search_ray(ray, logit(kFirst), rough_scale, kStride / 2);
  if (guide != &own.transform && !(found.scale > 0 && found.shortfall <= kStride / 2)) {
    guide = &own.transform;
    found = guide->search_ray(ray, logit(kFirst), rough_scale, kStride / 2);
  }
  const bool arrived = found.scale > 0 && found.shortfall <= kStride / 2;
  Matrix rows(kMostRows, 2);
  rows(0, 0) = std::log(arrived ? found.scale : rough_scale);
  rows(0, 1) = logit(kFirst) - (arrived ? found.shortfall : 0);
  Index count = 1;
  for (double slope = 1; arrived && ray.size() >= kAlike && count < kMostRows; ++count) {
    if (rows(count - 1, 1) > logit(farthest)) break;
    checkpoint();
    rows(count, 0) = rows(count - 1, 0) + kStride / std::max(slope, 1.0);
    guide->set_scale(std::exp(rows(count, 0)));
    rows(count, 1) = guide->distance(ray, nullptr, Evaluator::kSteering).logit();
    slope = (rows(count, 1) - rows(count - 1, 1)) / (rows(count, 0) - rows(count - 1, 0));
    if (!(0.2 < slope && slope < 20)) break;  // it levels off, or leaps
  }
  return rows.topRows(count);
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
      reports[slot] = draw_ray(*own, random, method, slot, ray);
      draws.write(slot, own->transform, ray);
    };
  });
  return reports;
}

}  // namespace koopset
