#include "chains/chains.hpp"

#include <algorithm>
#include <cmath>

#include "chains/start.hpp"
#include "hmc/adaptation.hpp"
#include "hmc/transition.hpp"

namespace koopset {
namespace {

constexpr int kPrerunLeapfrog = 100;
// The Gaussian term turns ξ at one radian per unit time, and a quarter turn decorrelates it. Going
// a little farther makes up for the rejected proposals.
constexpr double kPathLength = 1.8;
constexpr Index kAfterStart = Index{1} << 48;  // an even number, beyond that of any chain

// One chain of a batch.
struct Chain {
  void run(const Calibrated& method) {
    const Start start =
        start_at_distance(transform, region, random, method.distances[slot], method.scales[slot]);
    // The two searches of a pair may take unlike numbers of rays, so both go on from one place.
    if (problem.paired) random = problem.random(draws.numbers[slot] + kAfterStart);
    const Shell shell{start.logit_distance, method.width};
    DistancePotential potential(transform, shell);
    Hmc hmc(potential, region, random, start.position);

    // A chain that agrees with its neighbours' scale takes over their step too.
    const bool shares = start.scale == method.scales[slot];
    const int warmup = shares ? (method.warmup + 3) / 4 : method.warmup;
    StepAdaptation adaptation(
        shares ? method.step_sizes[slot] : first_step(start.position, method.width),
        method.target_acceptance, warmup, shares ? method.warmup : 0);
    const auto advance = [&] {
      // Jitter in the step frees a chain from a spot that is stiffer than its warm-up saw.
      const double step = adaptation.step() * random.uniform(0.7, 1.15);
      const double length = kPathLength * random.uniform(0.75, 1.25);
      const double steps = std::ceil(length / step);
      const Transition transition = steps <= method.max_leapfrog
                                        ? hmc.advance(length / steps, static_cast<int>(steps))
                                        : hmc.advance(step, method.max_leapfrog);
      report.gradients += transition.path.steps;
      return transition;
    };
    for (int k = 0; k < warmup; ++k) adaptation.update(advance().probability);
    record(hmc.state(), advance, method.thinning);
    report.step_size = adaptation.step();
    report.scale = start.scale;
    report.distance = 1 / (1 + std::exp(-start.logit_distance));
  }

  void run(const Plain& method) {
    Vector start = method.starts.row(slot);
    move_inside(transform, region, start);
    DistancePotential potential(transform, method.law);
    Hmc hmc(potential, region, random, start);
    const auto advance = [&] {
      const Transition transition = hmc.advance(method.step_size, method.n_leapfrog);
      report.gradients += transition.path.steps;
      return transition;
    };
    record(hmc.state(), advance, 1);
    report.step_size = method.step_size;
  }

  // Leapfrog must resolve the oscillation across the shell.
  double first_step(const Vector& position, double width) {
    Vector gradient(position.size());
    const DistanceEstimate estimate = transform.distance(position, &gradient, Evaluator::kSteering);
    const double frequency = std::hypot(1, gradient.norm() * estimate.logit_slope() / width);
    return std::isfinite(frequency) ? 1 / frequency : 1;
  }

  void tally(const Transition& transition) {
    const auto proposals = static_cast<double>(++report.proposals);
    report.acceptance += (transition.probability - report.acceptance) / proposals;
    report.divergences += transition.path.ending == Ending::kDiverged ? 1 : 0;
    report.rejected_reflections += transition.path.ending == Ending::kBadReflection ? 1 : 0;
    report.reflections += transition.path.reflections;
  }

  void record(const State& state, const auto& advance, int thinning) {
    for (Index draw = draws.starts[slot]; draw < draws.starts[slot + 1]; ++draw) {
      for (int k = 0; k < thinning; ++k) tally(advance());
      draws.write(draw, transform, state.position);
    }
  }

  const Problem& problem;
  Transform& transform;
  Region& region;
  Draws& draws;
  Index slot;
  Random random;
  ChainReport report;
};

std::vector<ChainReport> run_batch(const Problem& problem, const auto& method, Flow flow,
                                   Draws& draws, const ThreadPool& pool) {
  std::vector<ChainReport> reports(draws.numbers.size());
  pool.run(draws.numbers.size(), [&]() -> Task {
    return [&, own = std::make_shared<SamplerWorkspace>(problem, flow)](Index slot) {
      const Random random = problem.random(draws.numbers[slot]);
      Chain chain{problem, own->transform, own->region, draws, slot, random, {}};
      chain.run(method);
      reports[slot] = chain.report;
    };
  });
  return reports;
}

}  // namespace

std::vector<ChainReport> run_chains(const Problem& problem, const Calibrated& method, Draws& draws,
                                    const ThreadPool& pool) {
  return run_batch(problem, method, Shell::kFlow, draws, pool);
}

std::vector<ChainReport> run_chains(const Problem& problem, const Plain& method, Draws& draws,
                                    const ThreadPool& pool) {
  return run_batch(problem, method, TabulatedLaw::kFlow, draws, pool);
}

Matrix prerun(const Problem& problem, Index count, double step_size) {
  SamplerWorkspace own(problem, Flow::kStraight);
  Random random(problem.seed, kSetupStream);
  // A hair off the nominal, which may lie on a boundary or in a corner, where reflection is
  // undefined.
  Vector start(own.transform.dimension());
  random.fill_normal(start);
  start *= step_size;
  move_inside(own.transform, own.region, start);

  ZeroPotential potential;
  Hmc hmc(potential, own.region, random, start);
  Matrix starts(count, start.size());
  for (Index k = 0; k < count; ++k) {
    hmc.advance(step_size, kPrerunLeapfrog);
    starts.row(k) = hmc.state().position;
  }
  return starts;
}

}  // namespace koopset
