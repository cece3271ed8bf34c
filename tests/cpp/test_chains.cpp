#include "chains/chains.hpp"
#include "kernels/trace.hpp"
#include "kernels/trajectory.hpp"
#include "targets/preconditioner.hpp"
#include "testing.hpp"

namespace koopset::testing {
namespace {

constexpr Index kChains = 3;
constexpr Index kDraws = 10;

Vector distances_of(const Problem& problem, const Method& method, int threads) {
  Matrix points(kDraws, problem.kernel->nominal().size());
  Vector distances(kDraws);
  std::atomic<Index> finished = 0;
  Draws draws{Indices::LinSpaced(kChains, 0, kChains - 1),
              {points.data(), kDraws, points.cols()},
              {distances.data(), kDraws},
              finished};
  run_chains(problem, method, draws, {threads, {}});
  expect(finished == kDraws && points.allFinite(), "every draw");
  return distances;
}

const Test chains("chains hold their distances under every kernel and shape", [] {
  const auto kernel = koopman(3);
  const Indices all = Indices::LinSpaced(3, 0, 2);
  const Indices entries = Indices::LinSpaced(9, 0, 8);
  const auto [left, right] = gramian_factors(*kernel, all, all, false);
  const auto gramian = kronecker_mass(left, right);
  const auto metric = triangular_mass(metric_factor(*kernel, *gramian, entries, {2, {}}), entries);
  const TrajectorySettings shifted{2, 8, 1, 1, 2, Feature::kGaussian, 1, 2};
  const std::vector<Problem> problems{
      {kernel, gramian, {}, 0},
      {kernel, metric, {distance_band(-kInfinity, 0.201, kernel)}, 0},
      {std::make_shared<TraceKernel>(kernel->nominal()), unit_mass(3), {}, 0},
      {std::make_shared<TrajectoryKernel>(normal(9, 0), shifted), unit_mass(3), {}, 0}};
  const Calibrated method{Vector::LinSpaced(kChains, 0.1, 0.2), 0.03, 4, 0.85, 50, 1};
  for (const Problem& problem : problems) {
    const Vector distances = distances_of(problem, method, 1);
    expect(distances == distances_of(problem, method, 3), "the same bits on three threads");
    for (Index k = 0; k < kDraws; ++k) {
      const double offset = logit(distances[k]) - logit(method.distances[k % kChains]);
      expect_below(std::abs(offset), 5 * method.width, "a draw's offset from its shell");
    }
  }
});

const Test plain("plain chains stay inside from the pre-run on", [] {
  const auto kernel = koopman(2);
  const Problem problem{kernel, unit_mass(2), {distance_band(-kInfinity, 0.05, kernel)}, 0};
  const TabulatedLaw flat{12, Vector::Zero(3), Vector::Zero(3)};
  const Vector distances =
      distances_of(problem, Plain{flat, prerun(problem, kChains, 1e-3), 1e-2, 10}, 2);
  expect(distances.minCoeff() > 0 && distances.maxCoeff() <= 0.05, "distances within the band");
});

const Test failures("a failure stops the pool and keeps its type", [] {
  const auto outcome = [](const ThreadPool& pool, Index failing) -> std::string {
    try {
      pool.run(4, [&]() -> Task {
        return [&](Index k) {
          if (k == failing) throw std::domain_error("task");
          for (;;) checkpoint();
        };
      });
    } catch (const std::domain_error& error) {
      return error.what();
    }
    return "nothing";
  };
  expect(outcome({4, {}}, 0) == "task", "the task's exception");
  expect(outcome({2, [] { throw std::domain_error("poll"); }}, -1) == "poll", "the poll's");
});

}  // namespace
}  // namespace koopset::testing
