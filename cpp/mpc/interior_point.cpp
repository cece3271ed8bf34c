#include "mpc/interior_point.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "runtime/parallel.hpp"

namespace koopset::mpc {
namespace {

constexpr double kFirstRoom = 0.1, kFirstDual = 0.1;  // against a v and a cost of about 1
constexpr double kToBoundary = 0.995;

auto slope_of(const Row& row, Index moves) {
  return Eigen::Map<const Eigen::RowVectorXd>(row.slope, moves);
}

// In place, on the lower triangle, with the diagonal inverted. A direction whose pivot is lost to
// rounding takes no step.
void cholesky(Matrix& a) {
  for (Index i = 0; i < a.rows(); ++i) {
    for (Index j = 0; j < i; ++j) {
      a(i, j) = (a(i, j) - a.row(i).head(j).dot(a.row(j).head(j))) * a(j, j);
    }
    const double pivot = a(i, i) - a.row(i).head(i).squaredNorm();
    a(i, i) = pivot > 1e-15 * a(i, i) ? 1 / std::sqrt(pivot) : 0;
  }
}

void substitute(const Matrix& root, Vector& x) {
  for (Index i = 0; i < x.size(); ++i) {
    x[i] = (x[i] - root.row(i).head(i).dot(x.head(i))) * root(i, i);
  }
  for (Index i = x.size() - 1; i >= 0; --i) {
    x[i] *= root(i, i);
    x.head(i) -= x[i] * root.row(i).head(i).transpose();
  }
}

void multiply(const double* entries, const Vector& x, Vector& out) {
  const Matrix::ConstMapType square(entries, x.size(), x.size());
  for (Index i = 0; i < x.size(); ++i) out[i] = square.row(i).dot(x);
}

}  // namespace

InteriorPoint::InteriorPoint(const std::vector<Group>& groups, const Vector* slope, Vector start)
    : groups_(groups), slope_(slope), first_{0}, v_(std::move(start)) {
  for (const Group& group : groups) {
    rows_.insert(rows_.end(), group.rows.begin(), group.rows.end());
    first_.push_back(std::ssize(rows_));
  }
  const Index count = std::ssize(rows_), moves = v_.size();
  slacks_ = dslacks_ = Vector::Zero(std::ssize(groups));
  room_ = dual_ = excess_ = capped_ = residuals_ = ddual_ = Values::Zero(count);
  excess_dual_ = Values::Ones(count);
  gradients_.resize(count, moves);
  means_ = Matrix::Zero(slacks_.size(), moves);
  scaled_.resize(moves, count);
  cholesky_.resize(moves, moves);
  work_.resize(moves);

  evaluate();
  for (Index g = 0; g < slacks_.size(); ++g) {
    const Group& group = groups[g];
    const Index from = first_[g], size = first_[g + 1] - from;
    if (size == 0) continue;
    const auto values = residuals_.segment(from, size);
    const bool hard = group.price == kInfinity;
    if (!hard) slacks_[g] = values.maxCoeff() + kFirstRoom;
    room_.segment(from, size) = (slacks_[g] - values).max(kFirstRoom);
    dual_.segment(from, size) = hard ? kFirstDual : group.price / static_cast<double>(size);
    if (group.excess_price < kInfinity) {
      dual_.segment(from, size) = dual_.segment(from, size).min(0.9 * group.excess_price);
      excess_dual_.segment(from, size) = group.excess_price - dual_.segment(from, size);
      excess_.segment(from, size) = kFirstRoom;
      capped_.segment(from, size) = 1;
    }
  }
  evaluate();
}

void InteriorPoint::evaluate() {
  for (Index g = 0; g < slacks_.size(); ++g) {
    for (Index i = first_[g]; i < first_[g + 1]; ++i) {
      const Row& row = rows_[i];
      gradients_.row(i) = slope_of(row, v_.size());
      residuals_[i] = gradients_.row(i).dot(v_) - row.gap - slacks_[g] - excess_[i] + room_[i];
      if (row.curvature) {
        multiply(row.curvature, v_, work_);
        residuals_[i] += work_.dot(v_);
        gradients_.row(i) += 2 * work_.transpose();
      }
    }
  }
}

double InteriorPoint::error() const {
  Vector stationarity = Vector::Zero(v_.size());
  if (slope_) stationarity = 2 * (v_ + *slope_);
  for (Index i = 0; i < dual_.size(); ++i) stationarity += dual_[i] * gradients_.row(i).transpose();
  double worst = stationarity.lpNorm<Eigen::Infinity>() / (1 + dual_.sum()), objective = 1;
  for (Index g = 0; g < slacks_.size(); ++g) {
    const double price = groups_[g].price;
    if (price == kInfinity) continue;
    const double paid = dual_.segment(first_[g], first_[g + 1] - first_[g]).sum();
    worst = std::max(worst, std::abs(price - paid) / (1 + price));
    objective += price * std::abs(slacks_[g]);
  }
  const double gap = (room_ * dual_ + excess_ * excess_dual_).sum() / objective;
  return gap + worst + residuals_.matrix().lpNorm<Eigen::Infinity>();
}

void InteriorPoint::factorise() {
  weights_ = 1 / (room_ / dual_ + excess_ / excess_dual_);
  // Centring a group's gradients eliminates its slack without the cancellation of a subtraction
  // of outer products, whose weights grow without bound.
  for (Index g = 0; g < slacks_.size(); ++g) {
    if (groups_[g].price == kInfinity) continue;
    const double total = weights_.segment(first_[g], first_[g + 1] - first_[g]).sum();
    means_.row(g).setZero();
    for (Index i = first_[g]; i < first_[g + 1]; ++i) {
      means_.row(g) += (weights_[i] / total) * gradients_.row(i);
    }
    for (Index i = first_[g]; i < first_[g + 1]; ++i) gradients_.row(i) -= means_.row(g);
  }
  cholesky_.setZero();
  if (slope_) cholesky_.diagonal().setConstant(2);
  for (Index i = 0; i < dual_.size(); ++i) {
    scaled_.col(i) = std::sqrt(weights_[i]) * gradients_.row(i).transpose();
    if (!rows_[i].curvature) continue;
    cholesky_ += 2 * dual_[i] * Matrix::ConstMapType(rows_[i].curvature, v_.size(), v_.size());
  }
  for (Index i = 0; i < v_.size(); ++i) {
    for (Index j = 0; j <= i; ++j) cholesky_(i, j) += scaled_.row(i).dot(scaled_.row(j));
  }
  cholesky(cholesky_);
}

// The Newton step that takes these amounts off room · dual and off excess · excess_dual.
void InteriorPoint::direct(const Values& centring, const Values& excess_centring) {
  Values pull = residuals_ + excess_centring / excess_dual_ - centring / dual_;
  dv_ = Vector::Zero(v_.size());
  if (slope_) dv_ = -2 * (v_ + *slope_);
  for (Index g = 0; g < slacks_.size(); ++g) {
    const double price = groups_[g].price;
    if (price == kInfinity) continue;
    const Index from = first_[g], size = first_[g + 1] - from;
    const auto weights = weights_.segment(from, size);
    const double unpaid = price - dual_.segment(from, size).sum();
    dslacks_[g] = ((weights * pull.segment(from, size)).sum() - unpaid) / weights.sum();
    pull.segment(from, size) -= dslacks_[g];
    dv_ -= price * means_.row(g).transpose();
  }
  for (Index i = 0; i < pull.size(); ++i) {
    dv_ -= (dual_[i] + weights_[i] * pull[i]) * gradients_.row(i).transpose();
  }
  substitute(cholesky_, dv_);
  for (Index g = 0; g < slacks_.size(); ++g) dslacks_[g] += means_.row(g).dot(dv_);
  for (Index i = 0; i < pull.size(); ++i) {
    ddual_[i] = weights_[i] * (gradients_.row(i).dot(dv_) + pull[i]);
  }
  droom_ = -(centring + room_ * ddual_) / dual_;
  dexcess_ = (excess_ * ddual_ - excess_centring) / excess_dual_;
}

double InteriorPoint::longest_step() const {
  const auto of_rooms = (-droom_ / room_).max(-ddual_ / dual_);
  const auto of_excesses = (-dexcess_ / (excess_ + (1 - capped_))).max(ddual_ / excess_dual_);
  return 1 / std::max(of_rooms.max(capped_ * of_excesses).maxCoeff(), kToBoundary);
}

double InteriorPoint::gap_after(double step) const {
  return ((room_ + step * droom_) * (dual_ + step * ddual_) +
          (excess_ + step * dexcess_) * (excess_dual_ - step * ddual_))
      .sum();
}

void InteriorPoint::iterate() {
  factorise();
  const Values products = room_ * dual_, excess_products = excess_ * excess_dual_;
  direct(products, excess_products);

  const double gap = gap_after(0), reach = std::min(longest_step(), 1.0);
  const double pairs = static_cast<double>(dual_.size()) + capped_.sum();
  const double target = std::pow(gap_after(reach) / gap, 3) * gap / pairs;
  // The corrector allows for what is of second order in the predictor, the rows' bend included.
  for (Index i = 0; i < dual_.size(); ++i) {
    if (!rows_[i].curvature) continue;
    multiply(rows_[i].curvature, dv_, work_);
    residuals_[i] += reach * reach * work_.dot(dv_);
  }
  direct(products + reach * droom_ * ddual_ - target,
         excess_products - reach * dexcess_ * ddual_ - capped_ * target);

  const double step = kToBoundary * longest_step();
  v_ += step * dv_;
  slacks_ += step * dslacks_;
  room_ += step * droom_;
  dual_ += step * ddual_;
  excess_ += step * dexcess_;
  excess_dual_ -= step * capped_ * ddual_;
  evaluate();
}

bool InteriorPoint::converge(double tolerance, int max_iterations) {
  if (rows_.empty()) {
    v_ = -*slope_;
    return true;
  }
  for (;; ++iterations_) {
    const double now = error();
    if (now <= tolerance) return true;
    if (!std::isfinite(now) || iterations_ >= max_iterations) return false;
    checkpoint();
    iterate();
  }
}

}  // namespace koopset::mpc
