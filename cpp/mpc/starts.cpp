// Where a nonlinear plan starts: from the last one, from a shorter one, or from a swing.
#include <algorithm>
#include <bit>
#include <utility>

#include "mpc/planner.hpp"

namespace koopset::mpc {
namespace {

constexpr Effort kWarm{0.03, 10}, kCold{1e-4, 50};

// A move is improved at each of `horizon` samples before it is applied. So a long plan takes fewer
// steps at each, and a move has about this many in all. That keeps the time of a sample in bounds.
constexpr Index kStepsOfAMove = 200;

// Distances between readings, in spreads of the data.
constexpr double kJump = 0.5, kShortOfTarget = 0.1;
constexpr double kNoProgress = 0.5;  // the share of the distance that a stalled plan leaves
constexpr double kNearer = 0.95;     // and that the plant does
constexpr double kBetter = 0.99;     // times the merit, for another start to take over
constexpr int kManyHolds = 16;
constexpr Index kScouts = 3;
constexpr std::size_t kStalledPlans = 4;
constexpr double kSwing = 2;  // spreads of an input that has no bound

// A sample later. The last row is held.
void shift(Matrix& rows) {
  for (Index t = 0; t + 1 < rows.rows(); ++t) rows.row(t) = rows.row(t + 1);
}

}  // namespace

// Other starts: each input swings between its bounds at several paces, to the end of the horizon or
// only for a while, and then rests.
std::vector<Matrix> Planner::swings(const Start& start, const Matrix& inputs) const {
  const Index horizon = problem_.horizon;
  std::vector<Matrix> found;
  for (Index k = 0; k < std::ssize(problem_.chosen); ++k) {
    const Index a = problem_.chosen[k];
    double levels[2];
    for (const Index side : {0, 1}) {
      const double limit = start.limits(0, 2 * k + side),
                   swing = kSwing * problem_.inputs.spread[a];
      levels[side] =
          limit < kInfinity ? sign_of(side) * limit : start.resting[a] + sign_of(side) * swing;
    }
    for (Index hold = horizon; hold > 1; hold = hold * 3 / 4) {
      for (const Index first : {0, 1}) {
        for (const int holds : {1, 2, 3, kManyHolds}) {
          if ((holds == kManyHolds ? 3 : holds - 1) * hold >= horizon) break;
          Matrix& swing = found.emplace_back(inputs);
          for (Index t = 0; t < horizon; ++t) {
            swing(t, a) = t / hold < holds ? levels[(first + t / hold) % 2] : start.resting[a];
          }
        }
      }
    }
  }
  return found;
}

// Improves the cheapest of those starts, and the best once their slack is priced. A start that
// passes a bound is often the nearest to a good plan that keeps it.
Candidate Planner::search(GaussNewton& solver, const Start& start, Candidate best, Effort effort,
                          Watch& watch) {
  const std::vector<Matrix> starts = swings(start, best.run.inputs);
  const auto run = [&](Index k) {
    return scenarios_.run(start, starts[k], Drives::kAsInputs, watch);
  };
  Matrix scores = Matrix::Constant(2, std::ssize(starts), kInfinity);
  for (Index k = 0; k < scores.cols() && !solver.spent(); ++k) {
    const Run trial = run(k);
    scores.col(k) << solver.cost(trial.signals), solver.merit(trial, best);
  }
  for (Index scout = 0; scout < std::min(kScouts, scores.cols()) && !solver.spent(); ++scout) {
    Index k = 0;
    if (!(scores.row(scout % 2).minCoeff(&k) < kInfinity)) break;
    scores.col(k).setConstant(kInfinity);
    Candidate found = solver.improve(run(k), best.decisive, effort);
    if (solver.merit(found.run, best) < kBetter * solver.merit(best.run, best)) {
      best = std::move(found);
    }
  }
  return best;
}

// Far from the optimum, a long run follows its linearisation only over tiny steps. So a long plan
// begins as the inputs of one half as long, and is then guided to rest.
Run Planner::draft(GaussNewton& solver, const Start& start, Request request, Memory memory,
                   Watch& watch) {
  const Index horizon = problem_.horizon, half = shorter_->problem_.horizon;
  const Index window = start.rest.size();
  Matrix inputs = request.known;
  Eigen::RowVectorXd rest(scenarios_.layout().states);
  rest.head(window) = start.rest;
  for (Index k = 0; k < std::ssize(problem_.chosen); ++k) {
    inputs.col(problem_.chosen[k]).setConstant(start.resting[problem_.chosen[k]]);
    if (rest.size() > window) rest[window + k] = start.resting[problem_.chosen[k]];
  }
  request.targets.conservativeResize(half + 1, Eigen::NoChange);
  request.known.conservativeResize(half, Eigen::NoChange);
  request.limits.conservativeResize(half + 1, Eigen::NoChange);
  request.limits.row(half).head(2 * problem_.hard).setConstant(kInfinity);
  request.most_steps /= 2;
  memory.drives.resize(0, 0);
  const Outcome found = shorter_->plan(request, memory, watch);
  solver.count(found.steps);
  Guide guide;
  if (found.status != Status::kOverflow) {  // its last gains are weak, since it ends there
    inputs.topRows(half) = found.inputs;
    guide = {memory.guide.gains.row(half / 2).replicate(horizon, 1), rest.replicate(horizon, 1)};
    guide.gains.topRows(half).setZero();
  }
  return scenarios_.run(start, inputs, Drives::kAsInputs, watch, guide);
}

// Improves the last plan, or else `drives`, and searches only if it must.
Candidate Planner::follow(GaussNewton& solver, const Start& start, const Request& request,
                          const Memory& last, Matrix drives, Memory& now, Watch& watch) {
  const Index horizon = problem_.horizon;
  const Vector target = request.targets.row(horizon);
  bool cold = now.drives.size() == 0;
  // A plan that bounds the rates has more states than one that does not.
  if (cold || now.guide.path.cols() != scenarios_.layout().states) now.guide = {};
  if (!cold) {
    for (Matrix* rows : {&now.drives, &now.guide.gains, &now.guide.path}) shift(*rows);
    if (now.guide.gains.size() > 0) now.guide.gains.row(horizon - 1).setZero();
    for (const Index a : problem_.chosen) drives.col(a) = now.drives.col(a);
    cold = distance(request.measured, now.expected) > kJump || distance(target, now.target) > kJump;
  }
  Effort warm = kWarm, thorough = kCold;
  if (request.most_steps == 0) {
    warm.steps = std::clamp<Index>(kStepsOfAMove / horizon, 1, kWarm.steps);
    thorough.steps = std::max(kCold.steps * warm.steps / kWarm.steps, kWarm.steps);
  }
  Run first = cold && shorter_ && request.most_steps != 1 && !watch.tick()
                  ? draft(solver, start, request, last, watch)
                  : scenarios_.run(start, std::move(drives), Drives::kBounded, watch, now.guide);
  Candidate best = solver.improve(std::move(first), now.decisive, warm);
  if (best.status == Status::kOverflow) return best;

  // It has stalled if neither the plant nor the plan gets any nearer to the target.
  const double away = distance(request.measured, target);
  const double left = distance(nominal_reading(best.run, horizon), target);
  const auto note = [&](Progress& progress, bool made) {
    made |= cold || away < std::max(kNearer * progress.nearest, kShortOfTarget);
    progress = made ? Progress{away, 0} : Progress{progress.nearest, progress.idle + 1};
  };
  note(now.plant, false);
  note(now.plans, left < std::max(kNoProgress * away, kShortOfTarget));
  // Ever more seldom, since the target may be out of reach.
  const auto stalled = static_cast<std::size_t>(now.plans.idle);
  const bool due = stalled >= kStalledPlans && std::has_single_bit(stalled);
  if (!drafts_ && (cold || due)) {
    best = search(solver, start, std::move(best), warm, watch);
    if (!solver.spent()) {
      best = solver.improve(std::move(best.run), best.decisive, cold ? thorough : warm);
    }
  }
  now.drives = best.run.drives;
  now.guide = {best.gains, best.run.path};
  now.decisive = best.decisive;
  now.expected = nominal_reading(best.run, 1);
  now.target = target;
  return best;
}

}  // namespace koopset::mpc
