#include <type_traits>

#include "chains/chains.hpp"
#include "chains/rays.hpp"
#include "kernels/trace.hpp"
#include "kernels/trajectory.hpp"
#include "targets/distance_band.hpp"
#include "targets/factorizations.hpp"
#include "targets/preconditioner.hpp"
#include "testing.hpp"

namespace koopset::testing {
namespace {

constexpr Index kChains = 3;
constexpr Index kDraws = 10;

// Chain c draws the rows c, c + kChains and so on, and each ray draws one row.
template <class Method>
Vector distances_of(const Problem& problem, const Method& method, int threads) {
  constexpr bool kRays = std::is_same_v<Method, Rays>;
  constexpr Index kStreams = kRays ? kDraws : kChains;
  Matrix points(kDraws, problem.kernel->nominal().size());
  Vector distances(kDraws);
  Draws draws{Indices::LinSpaced(kStreams, 0, kStreams - 1),
              Indices::Zero(kStreams + 1),
              Indices(kDraws),
              {points.data(), kDraws, points.cols()},
              {distances.data(), kDraws}};
  for (Index c = 0, k = 0; c < kStreams; draws.starts[++c] = k) {
    for (Index row = c; row < kDraws; row += kStreams) draws.rows[k++] = row;
  }
  if constexpr (kRays) {
    run_rays(problem, method, draws, {threads, {}});
  } else {
    run_chains(problem, method, draws, {threads, {}});
  }
  expect(draws.finished == kDraws && points.allFinite(), "every draw");
  return distances;
}

std::shared_ptr<Constraint> ball(double radius, const std::shared_ptr<Kernel>& kernel) {
  return std::make_shared<DistanceBand>(-kInfinity, radius, kernel);
}

const Test chains("chains and rays hold their distances under every kernel and mass matrix", [] {
  const auto kernel = koopman(3);
  const Indices all = Indices::LinSpaced(3, 0, 2);
  const Indices entries = Indices::LinSpaced(9, 0, 8);
  const LinearSystem system{
      Matrix::ConstMapType(kernel->nominal().data(), 3, 3), {}, {}, false, {11}};
  const auto [left, right] = gramian_factors(system, all, all, false, {2, {}});
  const auto gramian = kronecker_mass(left, right);
  const auto metric = triangular_mass(metric_factor(*kernel, *gramian, entries, {2, {}}), entries);
  const TrajectorySettings shifted{2, 8, 1, 1, 2, Feature::kGaussian, 1, 2};
  const std::vector<Problem> problems{
      {kernel, gramian, {}, 0},
      {kernel, metric, {ball(0.201, kernel)}, 0},
      {std::make_shared<TraceKernel>(kernel->nominal()), unit_mass(3), {}, 0},
      {std::make_shared<TrajectoryKernel>(normal(9, 0), shifted), unit_mass(3), {}, 0}};
  const Vector unknown = Vector::Constant(kChains, kNaN);
  const Calibrated method{
      Vector::LinSpaced(kChains, 0.1, 0.2), unknown, unknown, 0.03, 4, 0.85, 50, 1};
  const Rays rays{Vector::LinSpaced(kDraws, 0.01, 0.2), Vector::Constant(kDraws, 1e-3),
                  Vector::Constant(kDraws, 0.01), Vector::Ones(kDraws), 1};
  for (const Problem& problem : problems) {
    const Vector distances = distances_of(problem, method, 1);
    expect(distances == distances_of(problem, method, 3), "the same bits on three threads");
    for (Index k = 0; k < kDraws; ++k) {
      const double offset = logit(distances[k]) - logit(method.distances[k % kChains]);
      expect_below(std::abs(offset), 5 * method.width, "a draw's offset from its shell");
    }
    const Vector along = distances_of(problem, rays, 1);
    expect(along == distances_of(problem, rays, 3), "the same rays on three threads");
    expect_below((along.array() / rays.distances.array() - 1).abs().maxCoeff(), 1e-3,
                 "a ray's miss");
  }
});

const Test factorizations("the factorisations multiply back", [] {
  for (const Index size : {1, 5, 37}) {
    const Matrix a = normal_matrix(size, 2);
    const Matrix gram = product(a.transpose(), a);
    const Matrix r = qr_triangle(a);
    expect_below((gram - a.transpose().lazyProduct(a)).norm(), 1e-11, "the product's error");
    expect_below((product(r.transpose(), r) - gram).norm(), 1e-11, "the error of RᵀR");
    expect_below((cholesky(gram).value_or(a) - r).norm(), 1e-8, "the gap between the triangles");
    const Matrix one = product(upper_inverse(r), r);
    expect_below((one - Matrix::Identity(size, size)).norm(), 1e-9, "the inverse's error");
    expect(!cholesky(-gram), "no root of a negative matrix");
  }
});

const Test plain("plain chains stay inside from the pre-run on", [] {
  const auto kernel = koopman(2);
  const Problem problem{kernel, unit_mass(2), {ball(0.05, kernel)}, 0};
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
