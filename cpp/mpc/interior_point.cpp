#include "mpc/interior_point.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace koopset::mpc {
namespace {

constexpr double kFirstRoom = 0.1, kFirstGap = 3;
constexpr double kToBoundary = 0.995;
constexpr double kLeastCost = 1e-4;        // a tolerance is relative to no less than this
constexpr double kPenaltyRounding = 1e-8;  // nor to less than this share of the price of slack
constexpr double kProgress = 0.5;          // it gives up unless the error falls so far
constexpr int kPatience = 30;              // in so many iterations

// How far positive values can go with their changes, up to a little over the whole way.
double longest_step(const Values& values, const Values& changes) {
  return 1 / std::max(-(changes / values).minCoeff(), kToBoundary);
}

}  // namespace

InteriorPoint::InteriorPoint(const Layout& layout, const Rows& rows, Costs costs, Newton& newton,
                             Vector v, Lanes signals, Watch& watch)
    : layout_(layout),
      rows_(rows),
      costs_(std::move(costs)),
      newton_(newton),
      watch_(watch),
      bounds_(std::ssize(rows.gaps)),
      ranked_(costs_.tail > 0 ? signals.count() - costs_.first : 0),
      capped_(costs_.tail > 1 ? ranked_ : 0),
      v_(std::move(v)),
      dv_(v_),
      xi_(v_),
      signals_(std::move(signals)),
      dsignals_(signals_),
      forces_(signals_.count(), (layout.horizon + 1) * layout.bounded),
      pivots_(rows.groups.size()),
      slopes_(signals_.count(), v_.size()) {
  slacks_ = dslacks_ = Vector::Zero(std::ssize(rows.groups));
  room_ = dual_ = residuals_ = droom_ = ddual_ = changes_ =
      Values::Zero(bounds_ + ranked_ + capped_);
  const Index counted = signals_.count() - costs_.first;
  shares_ = bends_ = Values::Zero(signals_.count());
  shares_.tail(counted) = 1 / static_cast<double>(counted);
  start_rows();
}

// Near the central path, with a gap of a few times the most that v can lose to the optimum: its
// cost, which is about 1, and the price of its slack.
void InteriorPoint::start_rows() {
  double loss = 1;
  for (const Group& group : rows_.groups) {
    if (group.soft()) loss -= group.price * rows_.gaps_of(group).minCoeff();
  }
  const double product = kFirstGap * loss / static_cast<double>(room_.size());
  for (Index g = 0; g < slacks_.size(); ++g) {
    const Group& group = rows_.groups[g];
    const auto gaps = rows_.gaps_of(group);
    auto room = room_.segment(group.first, group.count);
    auto dual = dual_.segment(group.first, group.count);
    if (group.soft()) {
      slacks_[g] = 2 * product / group.price - gaps.minCoeff();
      room = gaps + slacks_[g];
      dual = group.price / room / room.inverse().sum();
    } else {
      room = gaps.abs().max(kFirstRoom);
      dual = product / room;
      residuals_[group.first] = room[0] - gaps[0];
    }
  }
  if (ranked_ == 0) return measure_costs();
  const double margin = product * static_cast<double>(ranked_);
  dual_.segment(bounds_, ranked_) = 1 / static_cast<double>(ranked_);
  if (capped_ > 0) {
    room_.tail(capped_) = margin;
    dual_.tail(capped_) = 1 / costs_.tail - 1 / static_cast<double>(ranked_);
  }
  measure_costs();
  auto residuals = residuals_.segment(bounds_, ranked_);
  level_ = residuals.maxCoeff() + margin;
  room_.segment(bounds_, ranked_) = level_ - residuals;
  residuals = 0;
}

double InteriorPoint::dual(Index g) const {
  return dual_.segment(rows_.groups[g].first, rows_.groups[g].scenario_rows()).sum();
}

Values InteriorPoint::bearings() const {
  Values found = Values::Zero(signals_.count());
  found.tail(ranked_) = weights_.segment(bounds_, ranked_);
  for (const Group& group : rows_.groups) {
    auto lanes = found.segment(group.lane, group.scenario_rows());
    if (group.soft()) lanes = lanes.cwiseMax(weights_.segment(group.first, lanes.size()));
  }
  return found;
}

void InteriorPoint::measure_costs() {
  cost_ = 0;
  shares_.tail(ranked_) = dual_.segment(bounds_, ranked_);
  for (Index b = 0; b < signals_.blocks(); ++b) {
    const Pack squares = dot_terms(layout_, signals_.block(b), signals_.block(b));
    const Index end = std::min((b + 1) * kLanes, signals_.count());
    for (Index s = std::max(b * kLanes, costs_.first); s < end; ++s) {
      const double cost = costs_.scales[s] * squares[s % kLanes] + costs_.offsets[s];
      cost_ += shares_[s] * cost;
      if (ranked_ == 0) continue;
      const Index i = bounds_ + s - costs_.first;
      residuals_[i] = cost - level_ - (capped_ > 0 ? room_[i + ranked_] : 0) + room_[i];
    }
  }
}

// With a_s the whitened slopes, D = 1 / weight, and ξ₀ the step that leaves the duals as they are,
//
//     (D + a aᵀ) Δdual + Δlevel = a ξ₀ + pull,      Σ Δdual = 0.
//
// Taking the heaviest row from the others removes Δlevel, and all that the scenarios share.
void InteriorPoint::factorise() {
  weights_ = dual_ / room_;
  per_dual_ = dual_.inverse();
  for (Index g = 0; g < slacks_.size(); ++g) {
    const Group& group = rows_.groups[g];
    if (!group.soft()) continue;
    const auto weights = weights_.segment(group.first, group.count);
    pivots_[g] = {heaviest_of(weights.data(), group.count), 1 / weights.sum()};
  }
  newton_.factorise(signals_, costs_.scales, shares_, weights_, slopes_);
  if (ranked_ == 0) return;
  cost_weights_ = weights_.segment(bounds_, ranked_);
  if (capped_ > 0) cost_weights_ = 1 / (1 / cost_weights_ + 1 / weights_.tail(capped_));
  cost_weights_.maxCoeff(&heaviest_);
  differences_ = slopes_.bottomRows(ranked_).rowwise() - slopes_.row(costs_.first + heaviest_);
  schur_.resize(ranked_, ranked_);
  for (Index i = 0; i < ranked_; ++i) {
    for (Index j = 0; j <= i; ++j) {
      schur_(i, j) = differences_.row(i).dot(differences_.row(j)) + 1 / cost_weights_[heaviest_];
    }
    schur_(i, i) += 1 / cost_weights_[i];
  }
  schur_.row(heaviest_).setZero();
  schur_.col(heaviest_).setZero();
  cholesky(schur_, watch_);
}

void InteriorPoint::direct_costs() {
  Values pulls = pulls_.segment(bounds_, ranked_);
  if (capped_ > 0) pulls -= pulls_.tail(capped_);
  auto ddual = ddual_.segment(bounds_, ranked_);
  for (Index i = 0; i < ranked_; ++i) {
    ddual[i] = differences_.row(i).dot(xi_) + pulls[i] - pulls[heaviest_];
  }
  solve_lower(schur_, ddual.data());
  solve_upper(schur_, ddual.data());
  for (Index i = 0; i < ranked_; ++i) xi_ -= ddual[i] * differences_.row(i).transpose();
  ddual[heaviest_] = -ddual.sum();
  dlevel_ = slopes_.row(costs_.first + heaviest_).dot(xi_) + pulls[heaviest_] -
            ddual[heaviest_] / cost_weights_[heaviest_];
  ddual_.tail(capped_) = -ddual.head(capped_);
}

// Shifts a soft group's values to the weighted mean `aim`, and returns what it took off. One weight
// can outgrow the others without bound, so the sums are taken about its value, and do not cancel.
double InteriorPoint::centre(Index g, Values& all, double aim) const {
  const Group& group = rows_.groups[g];
  auto values = all.segment(group.first, group.count);
  const double pivot = values[pivots_[g].first];
  const double mean =
      (weights_.segment(group.first, group.count) * (values - pivot)).sum() * pivots_[g].second;
  values = values - pivot - (mean - aim);
  return pivot + mean - aim;
}

// The Newton step that takes `aims` off the products of room and dual.
void InteriorPoint::direct(const Values& aims) {
  pulls_ = residuals_ - aims * per_dual_;
  for (Index g = 0; g < slacks_.size(); ++g) {
    const Group& group = rows_.groups[g];
    if (!group.soft()) continue;
    const double unpaid = group.price - dual_.segment(group.first, group.count).sum();
    dslacks_[g] = centre(g, pulls_, unpaid * pivots_[g].second);
  }
  changes_ = dual_ + weights_ * pulls_;
  forces_.set_zero();
  for (const Group& group : rows_.groups) {
    const Index at = group.stage * layout_.bounded + group.signal;
    for (Index b = 0; b * kLanes < group.lane + group.scenario_rows(); ++b) {
      forces_.block(b)[at] += group.factor * group.in_block(&changes_[group.first], b);
    }
  }
  newton_.whiten(forces_, xi_);
  for (Index s = 0; s < shares_.size(); ++s) xi_ += shares_[s] * slopes_.row(s).transpose();
  xi_ = -xi_;
  if (ranked_ > 0) direct_costs();
  newton_.respond(xi_, dv_, dsignals_);

  for (Index g = 0; g < slacks_.size(); ++g) {
    const Group& group = rows_.groups[g];
    const Index at = layout_.signals_at(group.stage) + group.signal;
    for (Index i = group.first; i < group.first + group.scenario_rows(); ++i) {
      changes_[i] = group.factor * dsignals_(group.lane + i - group.first, at);
    }
    if (!group.soft()) continue;
    changes_[group.first + group.count - 1] = 0;
    dslacks_[g] += centre(g, changes_, 0);
  }
  ddual_.head(bounds_) = (weights_ * (changes_ + pulls_)).head(bounds_);
  droom_ = -(aims + room_ * ddual_) * per_dual_;
  for (Index b = 0; b < signals_.blocks() && ranked_ > 0; ++b) {
    const Pack squares = dot_terms(layout_, dsignals_.block(b), dsignals_.block(b));
    for (Index s = b * kLanes; s < std::min((b + 1) * kLanes, bends_.size()); ++s) {
      bends_[s] = costs_.scales[s] * squares[s % kLanes];
    }
  }
}

// After the predictor, |ξ|² measures the distance from stationarity, in the units of the cost.
double InteriorPoint::error() const {
  double scale = std::max(cost_, kLeastCost);
  for (Index g = 0; g < slacks_.size(); ++g) {
    const Group& group = rows_.groups[g];
    if (group.soft()) scale += kPenaltyRounding * group.price * std::abs(slacks_[g]);
  }
  const double gap = (dual_ * (room_ + residuals_.abs())).sum() + xi_.squaredNorm();
  const double beyond = bounds_ > 0 ? (residuals_ - room_).head(bounds_).maxCoeff() : 0;
  const double above = ranked_ > 0 ? (residuals_ - room_).segment(bounds_, ranked_).maxCoeff() : 0;
  return (gap + std::max(above, 0.0)) / scale + std::max(beyond, 0.0);
}

// The rooms and the duals each go as far as they can, which saves a fifth of the iterations. The
// corrector allows for what is of second order in the predictor, the costs' bend included.
void InteriorPoint::correct() {
  const double primal = std::min(longest_step(room_, droom_), 1.0);
  const double dual = std::min(longest_step(dual_, ddual_), 1.0);
  const double gap = (room_ * dual_).sum();
  const double left = ((room_ + primal * droom_) * (dual_ + dual * ddual_)).sum();
  const double aim = std::pow(left / gap, 3) * gap / static_cast<double>(room_.size());
  residuals_.segment(bounds_, ranked_) += primal * primal * bends_.tail(ranked_);
  direct(room_ * dual_ + std::sqrt(primal * dual) * droom_ * ddual_ - aim);
  dual_ += kToBoundary * longest_step(dual_, ddual_) * ddual_;
  advance(kToBoundary * longest_step(room_, droom_));
}

void InteriorPoint::advance(double step) {
  v_ += step * dv_;
  signals_.add(step, dsignals_);
  slacks_ += step * dslacks_;
  level_ += step * dlevel_;
  room_ += step * droom_;
  residuals_.head(bounds_) *= 1 - step;
  measure_costs();
}

double InteriorPoint::converge(double tolerance) {
  for (;; ++iterations_) {
    if (!predicted_) {
      factorise();
      direct(room_ * dual_);
      predicted_ = true;
    }
    if (room_.size() == 0) {  // least squares
      if (iterations_++ == 0) advance(1);
      return 0;
    }
    const double now = error();
    if (now < kProgress * least_error_) {
      least_error_ = now;
      last_progress_ = iterations_;
    }
    const bool stuck = !std::isfinite(now) || iterations_ > last_progress_ + kPatience;
    if (now <= tolerance || stuck || watch_.tick()) return now;
    correct();
    predicted_ = false;
  }
}

}  // namespace koopset::mpc
