#include "chains/chains.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "chains/start.hpp"
#include "hmc/adaptation.hpp"
#include "hmc/transition.hpp"

namespace koopset {
namespace {

constexpr std::uint64_t kPrerunStream = ~std::uint64_t{0};
constexpr int kPrerunLeapfrog = 100;
// The Gaussian term turns ξ at one radian per unit time, and a quarter turn decorrelates it. Going
// a little farther makes up for the rejected proposals.
constexpr double kPathLength = 1.8;

// One thread's workspace, which runs one chain after another.
class Runner {
 public:
  Runner(const Problem& problem, Draws& draws)
      : seed_(problem.seed),
        draws_(draws),
        transform_(*problem.kernel, *problem.mass),
        region_(transform_, problem.constraints) {}

  ChainReport run(const Calibrated& method, Index slot) {
    Random random(seed_, draws_.numbers[slot]);
    const Start start =
        start_at_distance(transform_, region_, random, method.distances[draws_.numbers[slot]]);
    const Shell shell{start.logit_distance, method.width};
    DistancePotential potential(transform_, shell);
    Hmc hmc(potential, region_, random, start.position);

    ChainReport report;
    StepAdaptation adaptation(first_step(start.position, method.width), method.target_acceptance,
                              method.warmup);
    const auto advance = [&] {
      // Jitter in the step frees a chain from a spot that is stiffer than its warm-up saw.
      const double step = adaptation.step() * random.uniform(0.7, 1.15);
      const double length = kPathLength * random.uniform(0.75, 1.25);
      const double steps = std::clamp<double>(std::round(length / step), 1, method.max_leapfrog);
      const Transition transition = hmc.advance(step, static_cast<int>(steps));
      report.gradients += transition.path.steps;
      return transition;
    };
    for (int k = 0; k < method.warmup; ++k) adaptation.update(advance().probability);
    record(slot, hmc.state(), advance, method.thinning, report);
    report.step_size = adaptation.step();
    report.scale = start.scale;
    report.distance = 1 / (1 + std::exp(-start.logit_distance));
    return report;
  }

  ChainReport run(const Plain& method, Index slot) {
    Random random(seed_, draws_.numbers[slot]);
    Vector start = method.starts.row(slot);
    move_inside(transform_, region_, start);
    DistancePotential potential(transform_, method.law);
    Hmc hmc(potential, region_, random, start);

    ChainReport report;
    const auto advance = [&] {
      const Transition transition = hmc.advance(method.step_size, method.n_leapfrog);
      report.gradients += transition.path.steps;
      return transition;
    };
    record(slot, hmc.state(), advance, 1, report);
    report.step_size = method.step_size;
    return report;
  }

 private:
  // Leapfrog must resolve the oscillation across the shell, and the energy error of the Gaussian
  // term grows with the fourth power of the step in each of n dimensions.
  double first_step(const Vector& position, double width) {
    Vector gradient(position.size());
    const DistanceEstimate estimate =
        transform_.distance(position, &gradient, Evaluator::kSteering);
    const double frequency = std::hypot(1, gradient.norm() * estimate.logit_slope() / width);
    return std::min(1.6 * std::pow(position.size(), -0.25), 1 / frequency);
  }

  static void tally(const Transition& transition, ChainReport& report) {
    report.acceptance += (transition.probability - report.acceptance) / ++report.proposals;
    report.divergences += transition.path.ending == Ending::kDiverged ? 1 : 0;
    report.rejected_reflections += transition.path.ending == Ending::kBadReflection ? 1 : 0;
    report.reflections += transition.path.reflections;
  }

  void record(Index slot, const State& state, const auto& advance, int thinning,
              ChainReport& report) {
    for (Index row = slot; row < draws_.points.rows(); row += draws_.numbers.size()) {
      for (int k = 0; k < thinning; ++k) tally(advance(), report);
      draws_.points.row(row) = transform_.point_at(state.position);
      DistanceEstimate estimate =
          transform_.distance(state.position, nullptr, Evaluator::kReported);
      if (std::isnan(estimate.squared)) {  // the chain got here, so this tolerance can be met
        estimate = transform_.distance(state.position, nullptr, Evaluator::kSteering);
      }
      draws_.distances[row] = estimate.distance();
      ++draws_.finished;
    }
  }

  std::uint64_t seed_;
  Draws& draws_;
  Transform transform_;
  Region region_;
};

}  // namespace

std::vector<ChainReport> run_chains(const Problem& problem, const Method& method, Draws& draws,
                                    const ThreadPool& pool) {
  // Far chains take the most steps. Starting them first lets the threads finish together.
  std::vector<Index> slots(draws.numbers.size());
  std::iota(slots.begin(), slots.end(), 0);
  std::ranges::sort(slots, {}, [&](Index slot) { return -draws.numbers[slot]; });

  std::vector<ChainReport> reports(slots.size());
  pool.run(draws.numbers.size(), [&]() -> Task {
    return [&, runner = std::make_shared<Runner>(problem, draws)](Index k) {
      reports[slots[k]] =
          std::visit([&](const auto& chosen) { return runner->run(chosen, slots[k]); }, method);
    };
  });
  return reports;
}

Matrix prerun(const Problem& problem, Index count, double step_size) {
  Transform transform(*problem.kernel, *problem.mass);
  Region region(transform, problem.constraints);
  Random random(problem.seed, kPrerunStream);
  // A hair off the nominal, which may lie on a boundary or in a corner, where reflection is
  // undefined.
  Vector start(transform.dimension());
  random.fill_normal(start);
  start *= step_size;
  move_inside(transform, region, start);

  ZeroPotential potential;
  Hmc hmc(potential, region, random, start);
  Matrix starts(count, transform.dimension());
  for (Index k = 0; k < count; ++k) {
    hmc.advance(step_size, kPrerunLeapfrog);
    starts.row(k) = hmc.state().position;
  }
  return starts;
}

}  // namespace koopset
