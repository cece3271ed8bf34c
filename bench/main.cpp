// Times the core's hot paths. An argument names one part; --quick only shows that they all run.
#include <cstdio>
#include <numeric>
#include <stdexcept>
#include <string_view>

#include "chains/chains.hpp"
#include "chains/rays.hpp"
#include "dynamics/rollout.hpp"
#include "gradients.hpp"
#include "linalg/spectral_radius.hpp"
#include "mpc.hpp"
#include "runtime/denormals.hpp"
#include "targets/preconditioner.hpp"

namespace koopset::bench {
namespace {

// Quantiles of Beta(1, 5), the farthest first.
Vector law_quantiles(Index count) {
  Vector distances(count);
  for (Index k = 0; k < count; ++k) {
    distances[k] = 1 - std::pow((static_cast<double>(k) + 0.5) / static_cast<double>(count), 0.2);
  }
  return distances;
}

// With a `rank`, that many rows are free.
void time_sampling(bool rays, Index size, Index rank, Index count) {
  KoopmanSettings settings = oscillator(size);
  for (Index row = 0; row < rank; ++row) settings.free_rows.push_back(row);
  const auto first = [](Index n) -> Indices { return Indices::LinSpaced(n, 0, n - 1); };
  const LinearSystem system{settings.nominal, {}, {}, false, settings.horizons};
  const auto [left, right] =
      gramian_factors(system, first(rank > 0 ? rank : size), first(size), false, {});
  const Problem problem{
      std::make_shared<KoopmanKernel>(settings), kronecker_mass(left, right), {}, 0};

  const Index members = rays ? count : 20;
  const Vector unknown = Vector::Constant(members, kNaN);
  const Calibrated chains{law_quantiles(members), unknown, unknown, 0.03, 16, 0.85, 300, 1};
  Matrix points(count, size * size);
  Vector distances(count);
  Draws draws{first(members),
              Indices::LinSpaced(members + 1, 0, count),
              first(count),
              {points.data(), count, size * size},
              {distances.data(), count}};
  std::int64_t evaluations = 0;
  const auto on = [&](int threads) -> Job {
    return [&, pool = ThreadPool{threads, {}}] {
      evaluations = 0;
      if (rays) {
        const Matrix pilot = pilot_ray(problem, 0);
        const Rays method{chains.distances, Vector::Constant(count, 0.01),
                          std::exp(pilot(0, 0) - pilot(0, 1)) * chains.distances,
                          Vector::Ones(count), 1};
        for (const RayReport& ray : run_rays(problem, method, draws, pool)) {
          evaluations += ray.evaluations;
        }
      } else {
        for (const ChainReport& chain : run_chains(problem, chains, draws, pool)) {
          evaluations += chain.gradients;
        }
      }
    };
  };
  const std::vector<double> times = race({on(1), on(2)}, count > 20 ? 4 : 0);
  std::printf("| %s | %td | %td | %td | %.1f | %.3f | %.2f |\n", rays ? "rays" : "chains", size,
              rank > 0 ? rank : size, count,
              static_cast<double>(evaluations) / static_cast<double>(count), times[0],
              times[0] / times[1]);
}

void time_spectra(int rounds) {
  std::puts(
      "\nThe spectral radius, µs\n\n| d | within ± 0.01 | value | gradient |\n| --- | --- | --- | "
      "--- |");
  for (const Index size : {5, 15, 62}) {
    const Matrix a = gaussian(size, 0);
    Matrix gradient = a;
    SpectralSolver solver(size);
    const double radius = solver.radius(a);
    const std::vector<double> times =
        race({[&] { solver.within(a, radius - 0.01, radius + 0.01); }, [&] { solver.radius(a); },
              [&] { solver.gradient(a, gradient); }},
             rounds);
    std::printf("| %td | %.1f | %.1f | %.1f |\n", size, 1e6 * times[0], 1e6 * times[1],
                1e6 * times[2]);
  }
}

// Of a scalar series with delays, whose other rows shift. In seconds a step.
double time_rollout(Index size, int rounds) {
  constexpr Index kModels = 20;
  constexpr Index kStarts = 64;
  constexpr Index kSteps = 50;
  const Matrix models = Matrix::Constant(kModels, size, 0.99 / static_cast<double>(size));
  const Matrix starts = Matrix::Ones(kStarts, size);
  std::vector<Index> window(size);
  std::iota(window.begin(), window.end(), 0);
  const Dynamics dynamics{{size, {}, {}}, window, {0}, 1};
  const Rollout rollout{dynamics,
                        {},
                        {models.data(), kModels, size},
                        {starts.data(), kStarts, size},
                        {nullptr, 1, 0},
                        {nullptr, 0, 0},
                        {},
                        Vector::Constant(1, 100),
                        kSteps,
                        kSteps};
  Vector ends(kModels * kStarts * rollout.kept());
  const double time = race({[&] { rollout.run(ends.data(), {}); }}, rounds)[0];
  if (!ends.allFinite()) throw std::runtime_error("a rollout diverged");
  return time / (kModels * kStarts * kSteps);
}

void run(std::string_view argument) {
  const bool quick = argument == "--quick";
  bool known = false;
  const auto wanted = [&](std::string_view part, bool by_default = true) {
    const bool chosen = argument == part || (by_default && (quick || argument.empty()));
    known = known || chosen;
    return chosen;
  };
  const FlushDenormals flush;
  if (wanted("gradients")) time_gradients(quick ? 1 : 60);
  if (wanted("rows")) time_few_rows(quick ? 1 : 20);
  if (wanted("spectra")) time_spectra(quick ? 1 : 100);
  if (wanted("models")) {
    std::puts("\n| d | a delay model's step, ns |\n| --- | --- |");
    for (const Index size : {10, 30, 62}) {
      std::printf("| %td | %.1f |\n", size, 1e9 * time_rollout(size, quick ? 1 : 50));
    }
  }
  if (wanted("mpc")) time_mpc();
  if (wanted("sampling")) {
    std::puts("\nSampling under the Gramian mass matrix\n");
    std::puts(
        "| sampler | d | free rows | draws | evaluations a draw | one thread, s | over two |");
    std::puts("| --- | --- | --- | --- | --- | --- | --- |");
    for (const bool rays : {false, true}) {
      for (const Index size : {2, 15}) time_sampling(rays, size, 0, quick ? 20 : 2000);
      time_sampling(rays, 62, 1, quick ? 20 : 400);
    }
    time_sampling(true, 128, 0, quick ? 2 : 40);
  }
  if (wanted("sizes", false)) {
    std::puts("| d | lowest share of FMA peak | median |\n| --- | --- | --- |");
    time_sizes(15, 49, 60);
    time_sizes(50, 128, 10);
    time_sizes(129, 256, 1);
  }
  if (wanted("d100", false)) {  // seconds alone, for speed.py
    std::printf("%g\n", race({GradientJob(oscillator(100)).job}, 50)[0]);
  }
  if (!known)
    throw std::invalid_argument(
        "the parts are gradients, rows, spectra, models, sampling, sizes and d100");
}

}  // namespace
}  // namespace koopset::bench

int main(int count, char** arguments) try {
  koopset::bench::run(count > 1 ? arguments[1] : "");
  return 0;
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
