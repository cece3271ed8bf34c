#include <algorithm>
#include <deque>

#include "mpc/interior_point.hpp"
#include "mpc/step.hpp"

namespace koopset::mpc {
namespace {

// A rough solution already shows most of the violators, in half the iterations.
constexpr double kRough = 1e-2, kExact = 1e-9;
constexpr double kNear = 0.1;        // a bound this close is likely to bind in the end
constexpr double kPinWidth = 1e-10;  // gives a pinned input an interior
constexpr Index kSpareCosts = 4;

class WorkingSet {
 public:
  WorkingSet(const Problem& problem, const Instance& instance, Predictor& predictor)
      : problem_(problem),
        instance_(instance),
        predictor_(predictor),
        zeros_(Vector::Zero(problem.moves())),
        soft_(instance.price.size()),
        has_cost_(problem.scenarios()),
        has_hard_(problem.hard.rows()),
        has_soft_(problem.soft.rows()),
        seen_(problem.scenarios()),
        slack_(Vector::Zero(instance.price.size())) {}

  // Whether v violates a row that is left out. If so, or if `anyway`, the nearest ones come in.
  bool grow(const Vector& v, bool anyway) {
    predictor_.judge(instance_, v);
    const Candidates costs = cost_candidates(), hard = hard_candidates(v), soft = soft_candidates();
    const auto violated = [](const Candidates& all) {
      return std::ranges::any_of(all, [](auto one) { return one.first < -kExact; });
    };
    if (!(anyway || violated(costs) || violated(hard) || violated(soft))) return false;
    for (const auto& [gap, s] : costs) add_cost(s);
    for (const auto& [gap, i] : hard) add_hard(i);
    for (const auto& [gap, i] : soft) add_soft(i);
    return true;
  }

  std::vector<Group> groups() const {
    std::vector<Group> all{{hard_}};
    if (!costs_.empty()) {
      all.push_back({costs_, 1, problem_.tail > 1 ? 1 / problem_.tail : kInfinity});
    }
    for (Index j = 0; j < slack_.size(); ++j) {
      if (!soft_[j].empty()) all.push_back({soft_[j], instance_.price[j]});
    }
    return all;
  }

  void take_slacks(const InteriorPoint& solver) {
    Index group = 1;
    if (!costs_.empty()) level_ = solver.slack(group++);
    for (Index j = 0; j < slack_.size(); ++j) {
      if (!soft_[j].empty()) slack_[j] = solver.slack(group++);
    }
  }

  std::vector<Index> scenarios() const {
    std::vector<Index> chosen;
    for (Index s = 0; s < problem_.scenarios(); ++s) {
      if (seen_[s]) chosen.push_back(s);
    }
    return chosen;
  }

 private:
  using Candidates = std::vector<std::pair<double, Index>>;  // the room left, and the row

  Candidates cost_candidates() const {
    Candidates found;
    for (Index s = 0; s < problem_.scenarios() && problem_.tail > 0; ++s) {
      const double gap = level_ - predictor_.costs[s];
      if (!has_cost_[s] && gap < 0) found.emplace_back(gap, s);
    }
    const Index wanted = static_cast<Index>(problem_.tail) + kSpareCosts;
    const Index count = std::min<Index>(wanted, std::ssize(found));
    std::partial_sort(found.begin(), found.begin() + count, found.end());
    found.resize(count);
    return found;
  }

  Candidates hard_candidates(const Vector& v) const {
    Candidates found;
    for (Index i = 0; i < problem_.hard.rows(); ++i) {
      if (has_hard_[i]) continue;
      const double gap = instance_.hard_gaps[i] - problem_.hard.row(i).dot(v);
      if (gap < kNear) found.emplace_back(gap, i);
    }
    return found;
  }

  // The worst scenario for each slack.
  Candidates soft_candidates() const {
    const Index n = problem_.scenarios();
    Candidates found;
    for (Index j = 0; j < slack_.size(); ++j) {
      Index worst = 0;
      const double gap = predictor_.gaps.row(j).minCoeff(&worst) + slack_[j];
      if (gap < kNear && !has_soft_[j * n + worst]) found.emplace_back(gap, j * n + worst);
    }
    return found;
  }

  void add_cost(Index s) {
    const auto terms = instance_.terms.col(s);
    Vector& slope = slopes_.emplace_back(zeros_);
    for (Index i = 0; i < terms.size(); ++i) {
      slope += 2 * terms[i] * problem_.slopes.row(s * terms.size() + i).transpose();
    }
    const double* curvature = problem_.curvatures.row(s * problem_.moves()).data();
    costs_.push_back({slope.data(), -terms.squaredNorm() - instance_.handicaps[s], curvature});
    has_cost_[s] = seen_[s] = true;
  }

  void add_hard(Index i) {
    hard_.push_back({problem_.hard.row(i).data(), instance_.hard_gaps[i] + kPinWidth});
    has_hard_[i] = true;
  }

  void add_soft(Index i) {
    const Index j = i / problem_.scenarios(), s = i % problem_.scenarios();
    if (soft_[j].empty()) soft_[j].push_back({zeros_.data(), 0});  // slack ≥ 0
    soft_[j].push_back({problem_.soft.row(i).data(), instance_.soft_gaps(j, s)});
    has_soft_[i] = seen_[s] = true;
  }

  const Problem& problem_;
  const Instance& instance_;
  Predictor& predictor_;
  const Vector zeros_;
  std::vector<Row> hard_, costs_;
  std::vector<std::vector<Row>> soft_;
  std::deque<Vector> slopes_;  // which the rows of the costs point into
  std::vector<bool> has_cost_, has_hard_, has_soft_, seen_;
  Vector slack_;
  double level_ = -kInfinity;  // no scenario with a lower cost matters to the objective
};

}  // namespace

std::optional<Solution> solve(const Problem& problem, const Instance& instance,
                              Predictor& predictor, int max_iterations) {
  const bool mean = problem.tail == 0;
  Vector v = Vector::Zero(problem.moves());
  if (mean && instance.slope.isZero(0) && (instance.soft_gaps.array() >= 0).all()) {
    return Solution{v, {}};
  }
  WorkingSet set(problem, instance, predictor);
  set.grow(v, true);
  while (true) {  // ends, since each round adds a row
    const std::vector<Group> groups = set.groups();
    InteriorPoint solver(groups, mean ? &instance.slope : nullptr, v);
    for (const double tolerance : {kRough, kExact}) {
      if (!solver.converge(tolerance, max_iterations)) return std::nullopt;
      v = solver.v();
      set.take_slacks(solver);
      if (set.grow(v, false)) break;
      if (tolerance == kExact) return Solution{v, set.scenarios()};
    }
  }
}

}  // namespace koopset::mpc
