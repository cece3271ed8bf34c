#include "mpc/working_set.hpp"

#include <algorithm>
#include <utility>

namespace koopset::mpc {

Values lane_costs(const Layout& layout, const Costs& costs, const Lanes& signals) {
  Values squares(signals.blocks() * kLanes);
  for (Index b = 0; b < signals.blocks(); ++b) {
    const Pack sum = dot_terms(layout, signals.block(b), signals.block(b));
    for (int lane = 0; lane < kLanes; ++lane) squares[b * kLanes + lane] = sum[lane];
  }
  return costs.scales * squares.head(signals.count()) + costs.offsets;
}

namespace {

constexpr double kRough = 1e-2;  // already shows most violators, in half the iterations
// A high price takes more iterations, and gives the same plan as any that passes the duals.
constexpr double kFirstPrice = 3;
constexpr double kNear = 0.1;        // a bound this close is likely to bind in the end
constexpr double kPinWidth = 1e-10;  // gives a pinned input an interior
constexpr Index kSpareCosts = 3, kViolatorsOfASide = 2, kManyLanes = 200;
constexpr Index kFreeLanes = 4;  // a set is filled to a multiple of this, which SIMD gives for free
// Riccati's recursion is the more accurate, and keeps a step's time linear in the horizon.
constexpr double kWorthCondensing = 3, kAffordableWork = 1e8;

class WorkingSet {
 public:
  explicit WorkingSet(const Subproblem& problem)
      : problem_(problem),
        layout_(problem.layout),
        count_(problem.signals.count()),
        has_lane_(count_),
        has_side_(2 * layout_.bounded),
        slack_(Matrix::Zero(layout_.horizon + 1, 2 * layout_.bounded)) {
    std::fill_n(has_side_.begin(), 2 * layout_.hard, true);
    for (const Index s : problem.decisive) watch(s);
  }

  // Whether the signals violate what is left out. If so, or if `anyway`, the nearest come in.
  bool grow(const Lanes& signals, double tolerance, bool anyway) {
    std::vector<Values> beyond;
    bool violated = false;
    for (Index side = 2 * layout_.hard; side < 2 * layout_.bounded; ++side) {
      const Values& each = beyond.emplace_back(excesses(signals, side));
      for (Index s = 1; s < count_; ++s) {
        violated |= each[s] > tolerance && !(has_side_[side] && has_lane_[s]);
      }
    }
    const bool ranked = problem_.costs.tail > 0;
    Values above;
    if (ranked) {
      above = lane_costs(layout_, problem_.costs, signals);
      above = above / level(above) - 1;
      for (Index s = 1; s < count_; ++s) violated |= above[s] > tolerance && !has_lane_[s];
    }
    if (!violated && !anyway) return false;
    const bool informed = anyway && !problem_.decisive.empty();  // so only violators need come in

    for (Index side = 2 * layout_.hard; side < 2 * layout_.bounded; ++side) {
      const Values& each = beyond[side - 2 * layout_.hard];
      if (each.tail(count_ - 1).maxCoeff() <= -kNear) continue;
      has_side_[side] = true;
      admit(each, informed ? tolerance : -kNear, (many() ? 2 : 1) * kViolatorsOfASide);
    }
    if (ranked) {
      const auto least = static_cast<Index>(problem_.costs.tail) + kSpareCosts;
      admit(above, anyway && !informed ? -kInfinity : 0, least);
      admit(above, -kInfinity, least - kSpareCosts + 1 - std::ssize(watched_));  // over the tail
      const Index used = std::ssize(watched_) + Index{problem_.feedback};
      admit(above, -kInfinity, (kFreeLanes - used % kFreeLanes) % kFreeLanes);
    }
    return true;
  }

  // The lanes to solve for. A mean needs them all.
  std::vector<Index> lanes() const {
    std::vector<Index> lanes(problem_.feedback ? 1 : 0, 0);
    lanes.insert(lanes.end(), watched_.begin(), watched_.end());
    for (Index s = 1; s < count_ && problem_.costs.tail == 0; ++s) {
      if (!has_lane_[s]) lanes.push_back(s);
    }
    return lanes;
  }

  // `signals` are those of `lanes()`.
  Rows rows(const Lanes& signals) const {
    Rows rows;
    for (Index t = 0; t <= layout_.horizon; ++t) {
      for (Index side = 0; side < 2 * layout_.bounded; ++side) {
        const Index signal = side / 2;
        const double limit = problem_.limits(t, side), unit = problem_.units[signal];
        if (!has_side_[side] || !(limit / unit < kFar)) continue;
        const auto add = [&](Index lane, double width) {
          const double value = sign_of(side) * signals(lane, layout_.signals_at(t) + signal);
          rows.gaps.push_back((limit - value) / unit + width);
        };
        const Index first = std::ssize(rows.gaps);
        if (signal < layout_.hard) {
          add(0, kPinWidth);
        } else {
          for (Index k = 0; k < std::ssize(watched_); ++k) add(k + Index{problem_.feedback}, 0);
          rows.gaps.push_back(0);
        }
        const bool hard = signal < layout_.hard;
        const double price = hard ? kInfinity : std::min(problem_.prices[signal], most_price_);
        rows.groups.push_back({t, signal, sign_of(side) / unit, price, first,
                               std::ssize(rows.gaps) - first, Index{!hard && problem_.feedback}});
      }
    }
    return rows;
  }

  // Returns whether a bound has proved to be worth more than it was priced at.
  bool take(const InteriorPoint& solver, const Rows& rows, Matrix& duals) {
    bool underpriced = false;
    for (Index g = 0; g < std::ssize(rows.groups); ++g) {
      const Group& group = rows.groups[g];
      const Index side = 2 * group.signal + Index{group.factor > 0};
      slack_(group.stage, side) = solver.slack(g);
      duals(group.stage, side) = solver.dual(g);
      underpriced |=
          group.price < problem_.prices[group.signal] && 2 * solver.dual(g) > group.price;
    }
    if (underpriced) most_price_ = kInfinity;
    return underpriced;
  }

  // The lanes with a row whose dual is larger than its room.
  std::vector<Index> decisive(const InteriorPoint& solver) const {
    const Values bearings = solver.bearings();
    std::vector<Index> found;
    for (Index k = 0; k < std::ssize(watched_); ++k) {
      if (bearings[k + Index{problem_.feedback}] > 1) found.push_back(watched_[k]);
    }
    return found;
  }

  // Then a look at them all costs more than some iterations, or than some more rows.
  bool many() const { return count_ > kManyLanes; }

  const std::vector<Index>& watched() const { return watched_; }

 private:
  static constexpr double kFar = 1e100;

  // The farthest that each lane passes this side and its slack, in units.
  Values excesses(const Lanes& signals, Index side) const {
    const double unit = problem_.units[side / 2], sign = sign_of(side);
    Values found = Values::Constant(signals.blocks() * kLanes, -kInfinity);
    if (problem_.limits.col(side).minCoeff() == kInfinity) return found.head(count_);
    for (Index b = 0; b < signals.blocks(); ++b) {
      Pack worst = Pack{} - kInfinity;
      for (Index t = 1; t <= layout_.horizon; ++t) {
        const Pack value = signals.block(b)[layout_.signals_at(t) + side / 2];
        const Pack beyond = sign * value - (problem_.limits(t, side) + unit * slack_(t, side));
        worst = beyond > worst ? beyond : worst;
      }
      for (int lane = 0; lane < kLanes; ++lane) found[b * kLanes + lane] = worst[lane] / unit;
    }
    return found.head(count_);
  }

  // No scenario with a lower cost matters to the objective.
  double level(const Values& costs) const {
    std::vector<double> seen;
    seen.reserve(watched_.size());
    for (const Index s : watched_) seen.push_back(costs[s]);
    std::ranges::sort(seen, std::greater{});
    const auto rank = static_cast<std::size_t>(std::ceil(problem_.costs.tail)) - 1;
    return std::max(rank < seen.size() ? seen[rank] : 1.0, 1 / kFar);
  }

  // Takes in up to `most` lanes that score above `least`, the highest first.
  void admit(const Values& scores, double least, Index most) {
    std::vector<std::pair<double, Index>> found;
    for (Index s = 1; s < count_; ++s) {
      if (!has_lane_[s] && scores[s] > least) found.emplace_back(-scores[s], s);
    }
    most = std::clamp<Index>(most, 0, std::ssize(found));
    std::partial_sort(found.begin(), found.begin() + most, found.end());
    for (Index k = 0; k < most; ++k) watch(found[k].second);
  }

  void watch(Index lane) {
    watched_.push_back(lane);
    has_lane_[lane] = true;
  }

  const Subproblem& problem_;
  const Layout& layout_;
  const Index count_;
  std::vector<Index> watched_;  // the lanes that have rows
  std::vector<bool> has_lane_, has_side_;
  Matrix slack_;
  double most_price_ = kFirstPrice;
};

// By a count of the SIMD operations in one iteration.
std::unique_ptr<Newton> cheaper_newton(const Subproblem& problem, const std::vector<Index>& lanes,
                                       const Rows& rows, Watch& watch) {
  constexpr double kIterations = 10;  // over which condensing's set-up is spread
  const Layout& layout = problem.layout;
  const auto real = [](Index count) { return static_cast<double>(count); };
  const double k = real(std::ssize(lanes)), blocks = std::ceil(k / kLanes);
  const double n = real(layout.states), moves = real(layout.moves()), stages = real(layout.horizon);
  const double entries = real(layout.inner.size()), signals = real(layout.signals(0));
  const double soft_rows = real(std::ssize(rows.gaps) - std::ssize(rows.groups));

  const double by_stages =
      stages * blocks * k * (n + 1) * (2 * entries + (2 + real(layout.inputs)) * n);
  double by_moves = moves * moves * (moves / 4 + soft_rows / 6 + k) / kLanes +
                    blocks * moves * (2 * stages * signals + moves);
  if (!layout.invariant) {
    by_moves += blocks * moves * stages * (entries / 2 + moves * signals / 6) / kIterations;
  }
  if (by_stages < kWorthCondensing * by_moves ||
      (problem.delicate && by_stages < kAffordableWork)) {
    return riccati(layout, problem.slopes.select(lanes), rows, watch);
  }
  return condensed(layout,
                   layout.invariant ? Pulses(problem.pulses, lanes)
                                    : Pulses(layout, problem.slopes.select(lanes), false, watch),
                   rows, watch);
}

void respond_all(const Subproblem& problem, Step& step) {
  const Layout& layout = problem.layout;
  if (layout.invariant && layout.moves() * layout.signals(0) < 2 * layout.inner.size()) {
    problem.pulses.apply(step.v, step.signals, &problem.signals);
  } else {
    simulate(layout, problem.slopes, step.v, step.signals);
    step.signals.add(1, problem.signals);
  }
}

Costs costs_of(const Subproblem& problem, const std::vector<Index>& lanes) {
  Costs costs{Values(lanes.size()), Values(lanes.size()), Index{problem.feedback},
              problem.costs.tail};
  for (Index k = 0; k < std::ssize(lanes); ++k) {
    costs.scales[k] = problem.costs.scales[lanes[k]];
    costs.offsets[k] = problem.costs.offsets[lanes[k]];
  }
  return costs;
}

}  // namespace

Step solve(const Subproblem& problem, double tolerance, Watch& watch) {
  const Layout& layout = problem.layout;
  Step step{Vector::Zero(layout.moves()),
            Lanes::unset(problem.signals.count(), problem.signals.length()),
            Matrix::Zero(layout.horizon + 1, 2 * layout.bounded),
            {},
            {},
            kInfinity};
  WorkingSet set(problem);
  set.grow(problem.signals, tolerance, true);
  const Lanes* now = &problem.signals;
  while (true) {  // ends, since each round adds a lane or a side, or ends the first price
    const std::vector<Index> lanes = set.lanes();
    Lanes signals = std::exchange(now, &step.signals)->select(lanes);
    const Rows rows = set.rows(signals);
    const auto newton = cheaper_newton(problem, lanes, rows, watch);
    InteriorPoint solver(layout, rows, costs_of(problem, lanes), *newton, step.v,
                         std::move(signals), watch);
    const double rough = set.many() ? tolerance : std::max(kRough, tolerance);
    for (const double aim : {rough, tolerance}) {
      step.error = solver.converge(aim);
      step.v = solver.v();
      respond_all(problem, step);
      const bool underpriced = set.take(solver, rows, step.duals);
      step.scenarios = set.watched();
      step.decisive = set.decisive(solver);
      if (watch.tick() || !step.v.allFinite()) {
        step.error = kInfinity;
        return step;
      }
      if (!(step.error <= kRough)) return step;
      if (set.grow(step.signals, tolerance, false) || underpriced) break;
      if (aim == tolerance || step.error <= tolerance) return step;
    }
  }
}

}  // namespace koopset::mpc
