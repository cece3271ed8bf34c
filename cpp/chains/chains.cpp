#include "chains/chains.hpp"

#include <algorithm>
#include <array>
#include <atomic>
#include <functional>
#include <limits>
#include <memory>

#include "chains/calibrated.hpp"
#include "chains/lane_paths.hpp"
#include "chains/start.hpp"

namespace koopset {
namespace {

constexpr int kPrerunLeapfrog = 100;

// Hands out a batch's chains, ready to run, until there are none.
using NextChain = std::function<std::unique_ptr<CalibratedChain>()>;

// One lane follows path after path of its chain, and then turns to the next chain.
struct Lane {
  // After `steps` more of its path. False once it has no more work.
  bool keep_busy(int steps, int lane, LanePaths& paths, const NextChain& next) {
    if (chain) {
      left -= steps;
      if (left > 0) return true;
      paths.store(lane, chain->proposal());
      chain->decide({Ending::kComplete, length}, true);
    }
    while (!chain || chain->done()) {
      chain = next();
      if (!chain) return false;
      if (!chain->steers_by(paths, lane)) chain->run();
    }
    const Leg leg = chain->propose();
    paths.load(lane, chain->proposal(), chain->scale(), chain->shell(), leg.step);
    left = length = leg.steps;
    return true;
  }

  std::unique_ptr<CalibratedChain> chain;
  int length = 0;
  int left = 0;
};

void run_in_lanes(LanePaths& paths, const NextChain& next) {
  constexpr int kIdle = std::numeric_limits<int>::max();
  std::array<Lane, kLanes> lanes;
  for (int steps = 0;; paths.advance(steps)) {
    int shortest = kIdle;
    for (int k = 0; k < kLanes; ++k) {
      if (lanes[k].keep_busy(steps, k, paths, next)) shortest = std::min(shortest, lanes[k].left);
    }
    if (shortest == kIdle) return;
    steps = shortest;
  }
}

}  // namespace

void ChainReport::tally(const Transition& transition) {
  acceptance += (transition.probability - acceptance) / static_cast<double>(++proposals);
  divergences += transition.path.ending == Ending::kDiverged ? 1 : 0;
  rejected_reflections += transition.path.ending == Ending::kBadReflection ? 1 : 0;
  reflections += transition.path.reflections;
}

std::vector<ChainReport> run_chains(const Problem& problem, const Calibrated& method, Draws& draws,
                                    const ThreadPool& pool) {
  const Index count = draws.numbers.size();
  std::vector<ChainReport> reports(count);
  std::atomic<Index> taken = 0;
  // Reflections would make each lane wait for the others.
  const Index crowd = problem.kernel->lanes() && problem.constraints.empty() ? kLanes : 1;
  // A task takes chains for as long as there are any. No bit depends on who takes which.
  pool.run(std::min<Index>(std::max(pool.threads, 1), (count + crowd - 1) / crowd), [&]() -> Task {
    return [&](Index /*task*/) {
      SamplerWorkspace own(problem, Shell::kFlow);
      const NextChain next = [&]() -> std::unique_ptr<CalibratedChain> {
        const Index slot = taken < count ? taken++ : count;
        if (slot >= count) return nullptr;
        return std::make_unique<CalibratedChain>(problem, method, own, draws, slot, reports[slot]);
      };
      if (crowd > 1) {
        LanePaths paths(*problem.kernel, *problem.mass);
        return run_in_lanes(paths, next);
      }
      while (const auto chain = next()) chain->run();
    };
  });
  return reports;
}

std::vector<ChainReport> run_chains(const Problem& problem, const Plain& method, Draws& draws,
                                    const ThreadPool& pool) {
  std::vector<ChainReport> reports(draws.numbers.size());
  pool.run(draws.numbers.size(), [&]() -> Task {
    return [&, own = std::make_shared<SamplerWorkspace>(problem, TabulatedLaw::kFlow)](Index slot) {
      Random random = problem.random(draws.numbers[slot]);
      Vector start = method.starts.row(slot);
      move_inside(own->transform, own->region, start);
      DistancePotential potential(own->transform, method.law);
      Hmc hmc(potential, own->region, random, start);
      ChainReport& report = reports[slot];
      report.step_size = method.step_size;
      for (Index draw = draws.starts[slot]; draw < draws.starts[slot + 1]; ++draw) {
        const Transition transition = hmc.advance(method.step_size, method.n_leapfrog);
        report.gradients += transition.path.steps;
        report.tally(transition);
        draws.write(draw, own->transform, hmc.state().position);
      }
    };
  });
  return reports;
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
