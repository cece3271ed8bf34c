#include "mpc/gauss_newton.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace koopset::mpc {
namespace {

constexpr double kLargestSize = 1e100;  // leaves room to square it
constexpr double kExact = 1e-9, kAcceptable = 1e-6;
constexpr double kRounding = 1e-13;
// Against a cost of about 1. A plan that needs slack tries a dearer price, and keeps what it gains.
constexpr double kSlackPrice = 1e3, kDearer = 1e3, kTopPrice = 1e7;
constexpr double kOversized = 1e6;  // a unit of cost this far above the optimum costs it digits
constexpr double kDelicateGrowth = 1e3;  // of one model; a set is condensed until that stalls
constexpr double kWild = 3;              // times the nominal's response to a move

// The line search. Its prices need only pass the duals, and higher ones would refuse good steps.
constexpr double kLeastMeritPrice = 3, kEnoughGain = 1e-3, kShorter = 0.4;
constexpr int kMostTrials = 8;

// Under feedback, scales down the scenarios that the gain fails to calm, or they drown the rest.
Values calmed(const Matrix& efforts) {
  Values shares(efforts.rows());
  for (Index s = 0; s < shares.size(); ++s) {
    const double ratio = (efforts.row(s).array() / efforts.row(0).array()).maxCoeff();
    shares[s] = ratio > kWild ? kWild / ratio : 1;
  }
  return shares.square();
}

}  // namespace

double risk(const Values& costs, double tail) {
  const auto scenarios = costs.tail(costs.size() - 1);
  if (!scenarios.allFinite()) return kInfinity;
  if (tail == 0) return scenarios.mean();
  if (tail == 1) return scenarios.maxCoeff();
  std::vector<double> sorted(scenarios.begin(), scenarios.end());
  std::ranges::sort(sorted, std::greater{});
  double sum = 0, left = tail;
  for (const double cost : sorted) {
    sum += std::clamp(left, 0.0, 1.0) * cost;
    left -= 1;
  }
  return sum / tail;
}

Sensitivity::Sensitivity(const Layout& layout, const Lanes& slopes, Watch& watch)
    : pulses(layout, slopes, true, watch),
      efforts(slopes.count(), layout.inputs),
      typical(layout.inputs),
      peaks(Matrix::Zero(layout.inputs, layout.bounded)) {
  Lanes responses(slopes.count(), layout.all_signals());
  const Costs plain{Values::Ones(slopes.count()), Values::Zero(slopes.count()), 1, 0};
  std::vector<std::pair<double, Index>> order(slopes.count() - 1);
  for (Index a = 0; a < layout.inputs; ++a) {
    for (Index b = 0; b < slopes.blocks(); ++b) {
      Pack* end =
          std::copy_n(pulses.inner(b, a), layout.signals_at(layout.horizon), responses.block(b));
      std::copy_n(pulses.last(b, a), layout.signals(layout.horizon), end);
    }
    efforts.col(a) = lane_costs(layout, plain, responses).sqrt();
    for (Index s = 1; s < slopes.count(); ++s)
      order[s - 1] = {std::fmin(efforts(s, a), kInfinity), s};
    const auto middle = order.begin() + (std::ssize(order) - 1) / 2;
    std::nth_element(order.begin(), middle, order.end());
    typical[a] = std::max(middle->first, 1 / kLargestSize);
    for (Index t = 0; t <= layout.horizon; ++t) {
      for (Index c = 0; c < layout.bounded; ++c) {
        const double response = responses(middle->second, layout.signals_at(t) + c);
        peaks(a, c) = std::max(peaks(a, c), std::abs(response));
      }
    }
  }
}

GaussNewton::GaussNewton(const Problem& problem, Scenarios& scenarios, const Start& start,
                         const Sensitivity* fixed, Values allowances, Index most_steps,
                         Watch& watch)
    : problem_(problem),
      scenarios_(scenarios),
      layout_(scenarios.layout()),
      start_(start),
      fixed_(fixed),
      watch_(watch),
      allowances_(std::move(allowances)),
      most_steps_(most_steps),
      costs_{Values::Ones(scenarios.lanes()), Values::Zero(scenarios.lanes()), 1, problem.tail},
      restraint_(layout_.inputs) {
  for (Index a = 0; a < layout_.inputs; ++a) {
    restraint_[a] = problem.usual / problem.inputs.spread[problem.chosen[a]];
  }
}

// What a √cost may be off by, from the size of the aims and of the inputs that cancel in it.
double GaussNewton::rounding(const Run& run, const Sensitivity& sensitivity) const {
  double squares = 0;
  for (Index t = 0; t <= layout_.horizon; ++t) {
    const Index terms = layout_.signals(t) - layout_.bounded;
    squares += start_.aims.segment(layout_.signals_at(t) + layout_.bounded, terms).squaredNorm();
  }
  double size = std::sqrt(squares);
  for (Index a = 0; a < layout_.inputs; ++a) {
    size += sensitivity.typical[a] * run.inputs.col(problem_.chosen[a]).norm();
  }
  return kRounding * size + 1 / kLargestSize;
}

double GaussNewton::cost(const Lanes& signals) const {
  return risk(lane_costs(layout_, costs_, signals), costs_.tail);
}

Matrix GaussNewton::slack(const Lanes& signals) const {
  Matrix slack = Matrix::Zero(layout_.horizon + 1, 2 * layout_.bounded);
  for (Index t = 1; t <= layout_.horizon; ++t) {
    for (Index side = 2 * layout_.hard; side < slack.cols(); ++side) {
      if (start_.limits(t, side) == kInfinity) continue;
      const Index at = layout_.signals_at(t) + side / 2;
      Pack worst = sign_of(side) * signals.block(0)[at];
      worst[0] = worst[1];
      for (Index b = 1; b < signals.blocks(); ++b) {
        const Pack value = sign_of(side) * signals.block(b)[at];
        worst = value > worst ? value : worst;
      }
      for (int lane = 0; lane < kLanes; ++lane) {
        slack(t, side) = std::max(slack(t, side), worst[lane] - start_.limits(t, side));
      }
    }
  }
  return slack;
}

double GaussNewton::merit(const Lanes& signals, const Matrix& prices) const {
  return cost(signals) + slack(signals).cwiseProduct(prices).sum();
}

double GaussNewton::penalty(const Run& run, const Candidate& by) const {
  const Matrix excess = slack(run.signals);
  double sum = 0;
  for (Index side = 2 * layout_.hard; side < excess.cols(); ++side) {
    const Index c = side / 2;
    sum += by.prices[c] / by.units[c] * (excess.col(side).array() - by.precision[c]).max(0.0).sum();
  }
  return sum;
}

// The largest √cost of a difference between two sets of signals.
double GaussNewton::distance(const Lanes& a, const Lanes& b) const {
  Values squares(a.blocks() * kLanes);
  std::vector<Pack> difference(a.length());
  for (Index block = 0; block < a.blocks(); ++block) {
    for (Index k = 0; k < a.length(); ++k) difference[k] = a.block(block)[k] - b.block(block)[k];
    const Pack sum = dot_terms(layout_, difference.data(), difference.data());
    for (int lane = 0; lane < kLanes; ++lane) squares[block * kLanes + lane] = sum[lane];
  }
  return std::sqrt(risk(costs_.scales * squares.head(a.count()), 1));
}

// Its unit of cost is what the plan costs now, or would cost once it were within its bounds. An
// input's unit is the move that costs as much, if its bounds allow it, and a signal's is what such
// moves do to it. None of these inverts the model, which may have an unstable inverse.
Subproblem GaussNewton::subproblem(Candidate& candidate, const Sensitivity& sensitivity) {
  if (!std::exchange(begun_, true)) {
    if (scenarios_.feedback()) costs_.scales = calmed(sensitivity.efforts);
    if (allowances_.size() > 0) {
      const Values scaled = costs_.scales * allowances_;
      costs_.offsets = scaled.tail(scaled.size() - 1).maxCoeff() - scaled;
    }
  }
  rounding_ = rounding(candidate.run, sensitivity);
  const Lanes& signals = candidate.run.signals;
  const Matrix excess = slack(signals);
  const Values& efforts = sensitivity.typical;
  Values widths(layout_.inputs);
  for (Index a = 0; a < layout_.inputs; ++a) {
    const auto sides = start_.limits.block(0, 2 * a, layout_.horizon, 2);
    const double width = (sides.col(0) + sides.col(1)).maxCoeff();
    widths[a] = width > 0 ? width : kInfinity;
  }
  const double utmost = (efforts * widths).sum() * static_cast<double>(layout_.horizon);
  present_cost_ = cost(signals);
  size_ = std::sqrt(present_cost_) + rounding_;
  for (Index c = layout_.hard; c < layout_.bounded; ++c) {
    const double reach = (sensitivity.peaks.col(c).array() / efforts).sum();
    const double worst = excess.middleCols(2 * c, 2).maxCoeff();
    double remedy = reach > 0 ? std::min(worst / reach, utmost) : 0;
    if (problem_.slack_weights.size() > 0) {
      remedy = std::min(remedy, std::sqrt(problem_.slack_weights[c - layout_.hard] * worst));
    }
    size_ = std::max(size_, remedy);
  }

  const Values moves = (size_ / efforts).min(widths);
  Vector units(layout_.bounded), prices = Vector::Constant(layout_.bounded, kSlackPrice);
  candidate.precision.resize(layout_.bounded);
  for (Index c = 0; c < layout_.bounded; ++c) {
    units[c] = (sensitivity.peaks.col(c).array() * moves).sum();
    if (!(units[c] > 0)) units[c] = excess.middleCols(2 * c, 2).maxCoeff() + 1 / kLargestSize;
    if (c >= layout_.hard && problem_.slack_weights.size() > 0) {
      const double price = problem_.slack_weights[c - layout_.hard] * units[c] / (size_ * size_);
      prices[c] = std::min(price, kTopPrice);
    }
    const double value = std::abs(signals(1, layout_.signals_at(1) + c));
    candidate.precision[c] = kAcceptable * units[c] + kRounding * value;
  }
  candidate.units = units;
  candidate.prices = prices * size_ * size_;
  const double scale = 1 / (size_ * size_);
  return {layout_,
          scenarios_.slopes(),
          sensitivity.pulses,
          signals,
          start_.limits,
          units,
          prices,
          {scale * costs_.scales, scale * costs_.offsets, 1, costs_.tail},
          scenarios_.feedback(),
          scenarios_.lanes() == 2 && sensitivity.pulses.growth() > kDelicateGrowth,
          candidate.decisive};
}

// A horizon no longer than the state needs no guide, and would spend most of its time on one.
Matrix GaussNewton::gains() {
  Matrix none = Matrix::Zero(layout_.horizon, layout_.inputs * layout_.states);
  if (layout_.horizon <= layout_.states) return none;
  const Matrix found = optimal_gains(layout_, scenarios_.slopes(), restraint_, watch_);
  return found.allFinite() ? found : none;
}

Run GaussNewton::moved(const Run& run, const Vector& v, double share, const Guide& guide) {
  Matrix drives = run.drives;
  for (Index k = 0; k < v.size(); ++k) {
    drives(k / layout_.inputs, problem_.chosen[k % layout_.inputs]) += share * v[k];
  }
  return scenarios_.run(start_, std::move(drives), Drives::kBounded, watch_, guide);
}

Candidate GaussNewton::improve(Run run, std::vector<Index> decisive, Effort effort) {
  Candidate candidate{
      std::move(run), Status::kIterationLimit, {}, {}, {}, {}, std::move(decisive), {}};
  if (fixed_ != nullptr) {
    improve_linear(candidate, effort.steps);
  } else {
    improve_nonlinear(candidate, effort.tolerance, effort.steps);
  }
  if (candidate.status != Status::kOptimal && candidate.status != Status::kOverflow &&
      watch_.tick()) {
    candidate.status = Status::kTimeLimit;
  }
  return candidate;
}

void GaussNewton::improve_linear(Candidate& candidate, Index most_steps) {
  double dearer = 1, zero = 0;  // a √cost below `zero` is none, as when a bound is the optimum
  for (Index pass = 0; pass < most_steps && (pass == 0 || !spent()); ++pass) {
    Subproblem problem = subproblem(candidate, *fixed_);
    if (!(size_ < kLargestSize)) {
      candidate.status = Status::kOverflow;
      return;
    }
    zero = std::max(zero, kRounding * size_ / std::max(fixed_->pulses.growth(), 1.0));
    problem.prices *= dearer;
    problem.delicate |= candidate.status == Status::kStalled;
    candidate.prices *= dearer;
    const Step step = solve(problem, kExact, watch_);
    ++steps_;
    Run trial = moved(candidate.run, step.v, 1);
    const double bare = cost(trial.signals);
    const double before = present_cost_ + penalty(candidate.run, candidate);
    const double after = bare + penalty(trial, candidate);

    if (candidate.status == Status::kOptimal) {  // so this pass only tried a dearer price
      const double gain = before - after;
      if (!(gain > kAcceptable * (before - bare) + size_ * size_ * kAcceptable)) return;
    }
    const double strayed = distance(trial.signals, step.signals);
    rounding_ = rounding(trial, *fixed_);
    const bool solved = step.error <= kAcceptable &&
                        strayed <= kAcceptable * std::sqrt(bare) + kRounding * size_ + rounding_;
    if (solved || after < before) {
      candidate.run = std::move(trial);
      candidate.scenarios = step.scenarios;
    }
    if (!solved) {
      candidate.status = candidate.status == Status::kOptimal ? Status::kOptimal : Status::kStalled;
      if (candidate.status == Status::kOptimal) return;
      continue;
    }
    if (size_ * size_ > kOversized * after &&
        std::sqrt(bare) > rounding_ + std::max(zero, kRounding * size_)) {
      candidate.status = Status::kIterationLimit;
      continue;
    }
    candidate.status = Status::kOptimal;
    if (problem_.slack_weights.size() > 0 || after == bare) return;
    dearer = kDearer;
  }
}

void GaussNewton::improve_nonlinear(Candidate& candidate, double tolerance, Index most_steps) {
  double radius = kInfinity;  // of a step, in the inputs' spreads
  for (Index pass = 0; pass < most_steps && (pass == 0 || !spent()); ++pass) {
    scenarios_.linearise(start_, candidate.run, watch_);
    const Sensitivity sensitivity(layout_, scenarios_.slopes(), watch_);
    Subproblem problem = subproblem(candidate, sensitivity);
    if (!(size_ < kLargestSize)) {
      candidate.status = Status::kOverflow;
      return;
    }
    candidate.precision += tolerance * candidate.units;
    for (Index k = 0; k < layout_.moves() && radius < kInfinity; ++k) {
      const Index t = k / layout_.inputs, a = k % layout_.inputs, input = problem_.chosen[a];
      for (const Index side : {2 * a, 2 * a + 1}) {
        const double edge =
            sign_of(side) * candidate.run.inputs(t, input) + radius * problem_.inputs.spread[input];
        problem.limits(t, side) = std::min(problem.limits(t, side), edge);
      }
    }
    const Step step = solve(problem, tolerance * tolerance + kExact, watch_);
    ++steps_;
    candidate.scenarios = step.scenarios;
    candidate.decisive = step.decisive;

    Matrix prices(step.duals.rows(), step.duals.cols());
    double length = 0;
    for (Index side = 0; side < prices.cols(); ++side) {
      const Index c = side / 2;
      prices.col(side) =
          (2 * step.duals.col(side)).cwiseMax(kLeastMeritPrice).cwiseMin(problem.prices[c]) *
          (size_ * size_ / problem.units[c]);
      for (Index t = 0; t < layout_.horizon && c < layout_.inputs; ++t) {
        const Index at = layout_.signals_at(t) + c;
        const double change = step.signals(0, at) - candidate.run.signals(0, at);
        length = std::max(length, std::abs(change) / problem_.inputs.spread[problem_.chosen[c]]);
      }
    }
    const double before = merit(candidate.run.signals, prices);
    const double gain = before - merit(step.signals, prices);
    const bool solved = step.error <= tolerance, held = length > 0.99 * radius;
    const bool slight = solved && gain <= tolerance * tolerance * before + rounding_ * size_;

    candidate.gains = gains();
    Guide guide{candidate.gains, {}};
    const Matrix shift = nominal_response(layout_, scenarios_.slopes(), step.v);
    double share = 1;
    std::optional<Run> accepted;
    for (int trials = 0; trials < (slight ? 1 : kMostTrials) && !accepted; ++trials) {
      share = std::pow(kShorter, trials);
      guide.path = candidate.run.path + share * shift;
      Run trial = moved(candidate.run, step.v, share, guide);
      if (merit(trial.signals, prices) < before - kEnoughGain * share * std::max(gain, 0.0)) {
        accepted = std::move(trial);
      }
    }
    // After a step that the models followed to within `tolerance`, the next would gain its square.
    bool done = slight;
    if (accepted && share == 1 && solved && !held) {
      const double strayed = distance(accepted->signals, step.signals);
      const Matrix unplanned = slack(accepted->signals) - slack(step.signals);
      bool kept = true;
      for (Index side = 0; side < unplanned.cols(); ++side) {
        kept &= unplanned.col(side).maxCoeff() <= candidate.precision[side / 2];
      }
      done |= kept && strayed <= tolerance * distance(step.signals, candidate.run.signals);
    }
    if (accepted) candidate.run = std::move(*accepted);
    if (done || !accepted) {
      candidate.status = done ? Status::kOptimal : Status::kStalled;
      return;
    }
    radius = share < 1 ? share * length : 2 * radius;
  }
}

}  // namespace koopset::mpc
