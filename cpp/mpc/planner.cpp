#include "mpc/planner.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "mpc/nominal.hpp"

namespace koopset::mpc {
namespace {

constexpr Effort kLinear{0, 8};
constexpr Index kLongHorizon = 32;   // beyond which a first plan begins as a draft
constexpr double kRoomAtRest = 1.5;  // times its leverage, which costs nothing

Vector product(const Matrix& matrix, const Vector& x) {
  Vector y(matrix.rows());
  for (Index i = 0; i < y.size(); ++i) y[i] = matrix.row(i).head(x.size()).dot(x);
  return y;
}

double farthest(const Region& region, const Vector& x) {
  const Values spreads = region.spread.array();
  return (spreads > 0).select((x - region.centre).array().abs() / spreads, 0.0).maxCoeff();
}

// How much of the new errors is a trend, from 0 to 1. A plant that needs large inputs to move
// slowly, as with an inverse response, turns any noise that passes for a disturbance into large
// moves. The scatter comes from successive differences, in which a trend hardly shows.
double trend(const Vector& errors, const Vector& sizes, double rate, Matrix& memory) {
  constexpr double kLeast = 0.1, kOnlyRounding = 1e-10;
  const bool first = memory.size() == 0;
  if (first) memory = Matrix::Zero(3, errors.size());
  double most = 0;
  bool erred = false;
  for (Index i = 0; i < errors.size(); ++i) {
    const double error = std::abs(errors[i]) > kOnlyRounding * sizes[i] ? errors[i] : 0;
    const double change = first ? 0 : error - memory(0, i);
    memory(0, i) = error;
    const double mean = memory(1, i) += rate * (error - memory(1, i));
    const double scatter = memory(2, i) += rate * (change * change / 2 - memory(2, i));
    if (mean * mean > 0) most = std::max(most, mean * mean / (mean * mean + scatter));
    erred |= error != 0;
  }
  return erred ? std::max(most, kLeast) : 1;
}

}  // namespace

Planner::Planner(Problem problem, Watch& watch, bool drafts)
    : problem_(std::move(problem)),
      inner_aims_(problem_.inner_aims),
      last_aims_(problem_.last_aims),
      gain_alone_(problem_.gain_alone),
      scenarios_(problem_),
      drafts_(drafts) {
  if (scenarios_.layout().invariant) {
    fixed_.emplace(scenarios_.layout(), scenarios_.slopes(), watch);
  } else if (problem_.horizon > kLongHorizon) {
    Problem half = problem_;
    half.horizon /= 2;
    shorter_ = std::make_unique<Planner>(std::move(half), watch, true);
  }
}

double Planner::distance(const Vector& a, const Vector& b) const {
  return product(problem_.importance, a - b).norm();
}

Vector Planner::nominal_reading(const Run& run, Index t) const {
  Vector y(problem_.decoder.rows());
  for (Index i = 0; i < y.size(); ++i) y[i] = run.readings(0, t * y.size() + i);
  return y;
}

// Each model blames the running mean of its own one-step errors on a constant disturbance. Once the
// plant rests, all of them predict that it stays, and a plan to stay is free only at the reference.
void Planner::learn(const Request& request, const Memory& earlier, Memory& now) {
  const Index d = now.z.size(), m = request.previous.size(), fresh = problem_.dynamics.fresh;
  const bool first = earlier.state.size() == 0;
  if (first || problem_.rate == 0) {
    now.means = Vector::Zero(2 * d + m + problem_.offset.size());
    now.means.tail(problem_.offset.size()) = problem_.offset;
    if (problem_.rate > 0) now.disturbances = Matrix::Zero(scenarios_.lanes(), fresh);
    if (problem_.rate == 0 || !request.rested) return;
  }
  const Memory& last = first ? now : earlier;
  const Matrix forecasts = scenarios_.step_all(last.state, request.previous);
  double rate = first ? 1 : problem_.rate;
  if (problem_.heeds_noise && !first) {
    const Vector reached = now.state.head(fresh);
    const Vector errors = reached - (forecasts.row(0) + now.disturbances.row(0)).transpose();
    rate *= trend(errors, reached.cwiseAbs() + last.state.head(fresh).cwiseAbs(), rate, now.errors);
  }
  Vector seen(now.means.size());
  seen << last.z, now.z - last.z, request.previous, last.measured;
  now.means += rate * (seen - now.means);
  for (Index s = 0; s < forecasts.rows(); ++s) {
    const auto error = now.state.head(fresh).transpose() - forecasts.row(s);
    now.disturbances.row(s) += rate * (error - now.disturbances.row(s));
  }
}

Start Planner::start_of(const Request& request, const Memory& now, Matrix& gain_alone) const {
  const Layout& layout = scenarios_.layout();
  const Dynamics& dynamics = problem_.dynamics;
  const Index d = now.z.size(), m = dynamics.drives, p = problem_.offset.size();
  Start start;
  start.state = now.state;
  start.previous = request.previous;
  start.limits = request.limits;
  start.bias = now.means.tail(p) - product(problem_.decoder, now.means.head(d));
  start.disturbances = Lanes(scenarios_.lanes(), now.disturbances.cols());
  for (Index s = 0; s < start.disturbances.blocks() * kLanes; ++s) {
    for (Index i = 0; i < now.disturbances.cols(); ++i) {
      start.disturbances(s, i) = now.disturbances(std::min(s, scenarios_.lanes() - 1), i);
    }
  }
  if (!layout.invariant) {
    double reach = farthest(problem_.window, now.state);
    for (const auto target : request.targets.rowwise()) {
      reach = std::max(reach, farthest(problem_.readings, target));
    }
    const Values spread = problem_.window.spread.array();
    const Vector radius =
        (spread > 0).select(std::max(problem_.farthest, 2 * reach) * spread, kInfinity);
    start.lowest = problem_.window.centre - radius;
    start.highest = problem_.window.centre + radius;
  }

  Vector context(problem_.inner_aims.cols()), rest = now.state, resting = request.previous;
  const Vector disturbance = now.disturbances.size() > 0 ? now.disturbances.row(0) : Vector();
  const Index fixed = d + now.means.size() + 1;
  context.head(fixed) << now.z, now.means, 1;
  start.aims.resize(layout.all_signals());
  gain_alone.resize(layout.horizon, m);
  for (Index t = 0; t <= layout.horizon; ++t) {
    const Index step = std::min(t, layout.horizon - 1);
    const auto known = request.known.row(step).transpose();
    const auto next = request.targets.row(step + 1).transpose();
    const bool same =
        t > 0 && known == context.segment(fixed, m) && next == context.segment(fixed + m + p, p);
    context.segment(fixed, m + 2 * p) << known, request.targets.row(t).transpose(), next;
    if (problem_.seeks_rest ? !same : !layout.invariant && t == layout.horizon) {
      const Vector before = std::exchange(resting, known);
      for (const Index a : problem_.chosen) resting[a] = before[a];
      seek_rest(problem_, disturbance, start.bias, next, rest, resting);
      const Vector z = observe(dynamics, rest);
      // A reference beyond the data must still be reached.
      start.leverage =
          std::fmax(start.leverage, kRoomAtRest * product(problem_.leverage, z).norm());
      if (problem_.seeks_rest) {
        const Vector after = advance(dynamics, problem_.models.data(), rest, resting, disturbance);
        context.tail(2 * d + m) << z, observe(dynamics, after), resting;
      }
    }
    const SparseRows& aims = t < layout.horizon ? inner_aims_ : last_aims_;
    for (Index i = 0; i < aims.rows(); ++i) {
      start.aims[layout.signals_at(t) + i] = aims.dot(i, context.data());
    }
    for (Index a = 0; a < m; ++a) gain_alone(step, a) = gain_alone_.dot(a, context.data());
  }
  start.rest = rest;
  start.resting = resting;
  for (Index a = 0; a < m; ++a) {  // exactly, which the sums above need not be
    if (std::ranges::count(problem_.chosen, a) == 0) gain_alone.col(a) = request.known.col(a);
  }
  return start;
}

Outcome Planner::plan(const Request& request, Memory& memory, Watch& watch) {
  Memory now = memory;
  now.measured = request.measured;
  now.state =
      problem_.relifted ? observe(problem_.relifted->dynamics, request.state) : request.state;
  now.z = observe(problem_.dynamics, now.state);
  learn(request, memory, now);
  Matrix drives;
  const Start start = start_of(request, now, drives);

  // Under feedback, scenarios are ranked by what the plan costs each beyond the gain alone.
  const Costs plain{Values::Ones(scenarios_.lanes()), Values::Zero(scenarios_.lanes()), 1, 0};
  Values allowances;
  if (scenarios_.feedback() && problem_.tail > 0) {
    const Run alone = scenarios_.run(start, drives, Drives::kFree, watch);
    allowances = lane_costs(scenarios_.layout(), plain, alone.signals);
  } else if (!scenarios_.feedback()) {
    for (const Index a : problem_.chosen) drives.col(a).setConstant(request.previous[a]);
  }
  const Index most = request.most_steps > 0 ? request.most_steps : std::numeric_limits<int>::max();
  GaussNewton solver(problem_, scenarios_, start, fixed_ ? &*fixed_ : nullptr, allowances, most,
                     watch);
  Candidate best =
      fixed_ ? solver.improve(scenarios_.run(start, drives, Drives::kBounded, watch), {}, kLinear)
             : follow(solver, start, request, memory, std::move(drives), now, watch);
  Outcome outcome;
  if (best.status == Status::kOverflow) return outcome;
  outcome.steps = solver.steps();
  outcome.idle = now.plant.idle;
  for (Index t = 0; t <= problem_.horizon && problem_.caution > 0; ++t) {  // no part of the cost
    const Layout& layout = scenarios_.layout();
    for (Index b = 0; b < best.run.signals.blocks(); ++b) {
      best.run.signals.block(b)[layout.signals_at(t) + layout.signals(t) - 1] = Pack{};
    }
  }
  const Values costs = lane_costs(scenarios_.layout(), plain, best.run.signals);
  outcome.costs = costs.tail(costs.size() - 1);
  outcome.cost = risk(costs, problem_.tail);
  report(best, solver.slack(best.run.signals), outcome);
  examine(request, now, best.run, outcome);
  memory = std::move(now);
  return outcome;
}

void Planner::report(const Candidate& best, const Matrix& slack, Outcome& outcome) const {
  outcome.status = best.status;
  outcome.inputs = best.run.inputs;
  outcome.readings.resize(scenarios_.lanes() - 1, best.run.readings.length());
  for (Index s = 0; s < outcome.readings.rows(); ++s) {
    for (Index k = 0; k < outcome.readings.cols(); ++k) {
      outcome.readings(s, k) = best.run.readings(s + 1, k);
    }
  }
  outcome.slack.resize(problem_.horizon, problem_.soft);
  for (Index t = 0; t < problem_.horizon; ++t) {
    for (Index j = 0; j < problem_.soft; ++j) {
      const Index c = problem_.hard + j;
      const double excess = slack.block(t + 1, 2 * c, 1, 2).maxCoeff();
      outcome.slack(t, j) = excess > best.precision[c] ? excess : 0;
    }
  }
  for (const Index lane : best.scenarios) outcome.scenarios.push_back(lane - 1);
  std::ranges::sort(outcome.scenarios);
}

// Follows the nominal model, lifted anew at each step, under the plan's inputs.
void Planner::examine(const Request& request, const Memory& now, const Run& run,
                      Outcome& outcome) const {
  const auto& relifted = problem_.relifted;
  if (fixed_ && !relifted) return;
  const Dynamics& dynamics = relifted ? relifted->dynamics : problem_.dynamics;
  const double* theta = relifted ? relifted->theta.data() : problem_.models.data();
  Vector state = request.state, disturbance;
  if (now.disturbances.size() > 0) disturbance = now.disturbances.row(0).head(dynamics.fresh);
  const Vector bias = nominal_reading(run, 0) - product(problem_.decoder, now.z);
  double leverage = 0;
  for (Index t = 0; t < problem_.horizon; ++t) {
    state = advance(dynamics, theta, state, run.inputs.row(t), disturbance);
    const Vector z = observe(dynamics, state);
    leverage = std::max(leverage, std::fmin(product(problem_.leverage, z).norm(), kInfinity));
    if (!relifted) continue;
    const double gap = distance(product(problem_.decoder, z) + bias, nominal_reading(run, t + 1));
    outcome.contradiction = std::max(outcome.contradiction, std::fmin(gap, kInfinity));
  }
  if (problem_.leverage.rows() > 0) outcome.extrapolation = leverage;
}

}  // namespace koopset::mpc
