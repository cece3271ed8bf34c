// The factor by Cholesky, of a Hessian that is summed from each scenario's response to each move.
#include <algorithm>
#include <utility>

#include "fitting/normal_equations.hpp"
#include "mpc/newton.hpp"

namespace koopset::mpc {

void cholesky(Matrix& a, Watch& watch) {
  constexpr Index kRowsBetweenTicks = 64;
  for (Index i = 0; i < a.rows(); ++i) {
    for (Index j = 0; j < i; ++j) {
      a(i, j) = (a(i, j) - a.row(i).head(j).dot(a.row(j).head(j))) * a(j, j);
    }
    a(i, i) = inverse_root(a(i, i) - a.row(i).head(i).squaredNorm(), a(i, i));
    if ((i + 1) % kRowsBetweenTicks == 0) watch.tick();
  }
}

void solve_lower(const Matrix& root, double* entries) {
  Vector::MapType x(entries, root.rows());
  for (Index i = 0; i < x.size(); ++i) {
    x[i] = (x[i] - root.row(i).head(i).dot(x.head(i))) * root(i, i);
  }
}

void solve_upper(const Matrix& root, double* entries) {
  Vector::MapType x(entries, root.rows());
  for (Index i = x.size() - 1; i >= 0; --i) {
    x[i] *= root(i, i);
    x.head(i) -= x[i] * root.row(i).head(i).transpose();
  }
}

namespace {

class Condensed final : public Newton {
 public:
  Condensed(const Layout& layout, Pulses pulses, const Rows& rows, Watch& watch)
      : layout_(layout),
        rows_(rows),
        watch_(watch),
        pulses_(std::move(pulses)),
        moves_(layout.moves()),
        curvatures_(pulses_.blocks() * kLanes, packed(moves_, 0)),
        gram_(gram_stride(moves_), gram_stride(moves_)),
        gradients_(Matrix::Zero(std::ssize(rows.gaps), gram_.cols())),
        scaled_(Matrix::Zero(pulses_.blocks() * kLanes + 1, gram_.cols())),
        root_(moves_, moves_) {
    for (Index b = 0; b < pulses_.blocks(); ++b) sum_curvature(b);
    for (const Group& group : rows.groups) gather(group);
  }

  void factorise(const Lanes& signals, const Values& scales, const Values& duals,
                 const Values& weights, Matrix& slopes) override {
    gram_.setZero();
    for (std::size_t g = 0; g < spans_.size(); ++g) add_group(rows_.groups[g], spans_[g], weights);
    Lanes shares(slopes.rows(), 1);
    for (Index s = 0; s < slopes.rows(); ++s) shares(s, 0) = 2 * scales[s] * duals[s];
    for (Index i = 0; i < moves_; ++i) {
      for (Index j = 0; j <= i; ++j) {
        Pack sum{};
        for (Index b = 0; b < shares.blocks(); ++b) {
          sum += *shares.block(b) * curvatures_.block(b)[packed(i, j)];
        }
        root_(i, j) = gram_(j, i) + lane_sum(sum);
      }
    }
    cholesky(root_, watch_);

    Lanes whitened(slopes.rows(), moves_);
    for (Index b = 0; b < shares.blocks(); ++b) {
      const Pack* y = signals.block(b);
      Pack* x = whitened.block(b);
      for (Index move = 0; move < moves_; ++move) {
        const Index t = move / layout_.inputs;
        const Pack slope =
            inner_terms(pulses_.inner(b, move), y + layout_.signals_at(t), layout_.horizon - t) +
            last_terms(pulses_.last(b, move), y + layout_.signals_at(layout_.horizon));
        Pack known{};
        for (Index j = 0; j < move; ++j) known += root_(move, j) * x[j];
        x[move] = (slope - known) * root_(move, move);
      }
    }
    for (Index s = 0; s < slopes.rows(); ++s) {
      for (Index j = 0; j < moves_; ++j) slopes(s, j) = 2 * scales[s] * whitened(s, j);
    }
  }

  void whiten(const Lanes& forces, Vector& xi) override {
    const Index bounded = layout_.bounded, horizon = layout_.horizon;
    for (Index move = 0; move < moves_; ++move) {
      const Index first = move / layout_.inputs, stride = layout_.signals_at(1);
      Pack total{};
      for (Index b = 0; b < forces.blocks(); ++b) {
        for (Index c = b > 0 ? layout_.hard : 0; c < bounded; ++c) {
          const Pack* force = forces.block(b) + c;
          total += force[horizon * bounded] * pulses_.last(b, move)[c] +
                   strided_dot(force + first * bounded, bounded, pulses_.inner(b, move) + c, stride,
                               layout_.lasts(c) ? horizon - first : 1);
        }
      }
      xi[move] = lane_sum(total);
    }
    solve_lower(root_, xi.data());
  }

  void respond(const Vector& xi, Vector& v, Lanes& signals) override {
    v = xi;
    solve_upper(root_, v.data());
    pulses_.apply(v, signals);
  }

 private:
  using Span = std::pair<Index, Index>;  // of the moves that a group's rows depend on

  static Index packed(Index i, Index j) { return i * (i + 1) / 2 + j; }

  // `a` is a response, from the stage of its move on.
  Pack inner_terms(const Pack* a, const Pack* b, Index stages) const {
    const Index stride = layout_.signals_at(1);
    Pack total{};
    for (Index term = layout_.bounded; term < stride; ++term) {
      total += strided_dot(a + term, stride, b + term, stride, layout_.lasts(term) ? stages : 1);
    }
    return total;
  }

  Pack last_terms(const Pack* a, const Pack* b) const {
    Pack sum{};
    for (Index k = layout_.bounded; k < layout_.signals(layout_.horizon); ++k) sum += a[k] * b[k];
    return sum;
  }

  // JᵀJ, for the Jacobian J of the terms. Under invariant stages, two moves share all that the
  // two which follow them do, and one stage more.
  void sum_curvature(Index b) {
    const Index m = layout_.inputs, horizon = layout_.horizon;
    Pack* curvature = curvatures_.block(b);
    for (Index i = moves_ - 1; i >= 0; --i) {
      const bool shared = layout_.invariant && i + m < moves_;
      const Index from = shared ? horizon - 1 : i / m;
      for (Index j = 0; j <= i; ++j) {
        const Pack* later = pulses_.inner(b, i) + layout_.signals_at(from - i / m);
        const Pack* earlier = pulses_.inner(b, j) + layout_.signals_at(from - j / m);
        curvature[packed(i, j)] = inner_terms(later, earlier, horizon - from);
        if (shared) curvature[packed(i, j)] += curvature[packed(i + m, j + m)];
      }
      if (moves_ > kManyMoves) watch_.tick();
    }
    for (Index i = 0; i < moves_; ++i) {
      for (Index j = 0; j <= i; ++j) {
        curvature[packed(i, j)] += last_terms(pulses_.last(b, i), pulses_.last(b, j));
      }
    }
  }

  void gather(const Group& group) {
    const Index m = layout_.inputs, to = std::min((group.stage + 1) * m, moves_);
    Index from = to;
    for (Index i = group.first; i < group.first + group.scenario_rows(); ++i) {
      const Index s = group.lane + i - group.first, b = s / kLanes, lane = s % kLanes;
      for (Index move = 0; move < to; ++move) {
        const Pack* signals =
            group.stage < layout_.horizon
                ? pulses_.inner(b, move) + layout_.signals_at(group.stage - move / m)
                : pulses_.last(b, move);
        gradients_(i, move) = group.factor * signals[group.signal][lane];
        if (gradients_(i, move) != 0) from = std::min(from, move);
      }
    }
    spans_.emplace_back(from, to);
  }

  void add_group(const Group& group, Span span, const Values& all_weights) {
    const auto [from, to] = span;
    const auto weights = all_weights.segment(group.first, group.count);
    if (moves_ > kManyMoves) watch_.tick();
    if (!group.soft()) {
      const double* g = &gradients_(group.first, 0);
      for (Index i = from; i < to; ++i) {
        for (Index j = i; j < to; ++j) gram_(i, j) += weights[0] * g[i] * g[j];
      }
      return;
    }
    Index heaviest = 0;
    weights.maxCoeff(&heaviest);
    const Index width = gram_stride(to);
    Eigen::RowVectorXd mean = Eigen::RowVectorXd::Zero(width);  // about the heaviest, as `centre`
    for (Index i = 0; i < group.count; ++i) {
      scaled_.row(i).head(width) = gradients_.row(group.first + i).head(width) -
                                   gradients_.row(group.first + heaviest).head(width);
      mean += weights[i] * scaled_.row(i).head(width);
    }
    mean /= weights.sum();
    for (Index i = 0; i < group.count; ++i) {
      scaled_.row(i).head(width) = std::sqrt(weights[i]) * (scaled_.row(i).head(width) - mean);
    }
    add_gram(gram_, scaled_.data(), group.count, to);
  }

  static constexpr Index kManyMoves = 256;

  const Layout& layout_;
  const Rows& rows_;
  Watch& watch_;
  const Pulses pulses_;
  const Index moves_;
  Lanes curvatures_;  // lower triangles
  Matrix gram_, gradients_, scaled_, root_;
  std::vector<Span> spans_;
};

}  // namespace

std::unique_ptr<Newton> condensed(const Layout& layout, Pulses pulses, const Rows& rows,
                                  Watch& watch) {
  return std::make_unique<Condensed>(layout, std::move(pulses), rows, watch);
}

}  // namespace koopset::mpc
