// The factor by Riccati's recursion, on the scenarios' states stacked into one x.
//
// Let ½ xᵀ P x be the least that the stages after t can cost. With [A B] the rows of M_t that give
// x⁺, and Q the stage's own Hessian, stage t and its future have the Hessian
//
//     [H_xx H_xv; H_vx H_vv] = Q + [A B]ᵀ P [A B].
//
// Put H_vv = L Lᵀ and F = L⁻¹ H_vx. Completing the square gives ξ_t = Lᵀ v_t + F x, and leaves
// P ← H_xx − Fᵀ F. A gradient p goes back the same way: [g_x; g_v] = q + [A B]ᵀ p, its whitened
// part is l = L⁻¹ g_v, and p ← g_x − Fᵀ l. A is block diagonal, so a stage costs the square of the
// number of scenarios, and not its cube.
#include <algorithm>
#include <utility>

#include "mpc/newton.hpp"

namespace koopset::mpc {
namespace {

// Rounding leaves P a skew part, which an unstable A amplifies and F does not.
constexpr Index kStagesBetweenSymmetrising = 8;

class Riccati final : public Newton {
 public:
  Riccati(const Layout& layout, Lanes slopes, const Rows& rows, Watch& watch)
      : layout_(layout),
        rows_(rows),
        watch_(watch),
        slopes_(std::move(slopes)),
        k_(slopes_.count()),
        blocks_(slopes_.blocks()),
        n_(layout.states),
        m_(layout.inputs),
        width_(n_ + m_),
        height_((1 + width_) * k_),
        hessian_(k_, width_ * height_),
        half_(hessian_),
        gains_(k_, layout.moves() * width_),
        x_(k_, width_),
        next_(x_),
        roots_(layout.moves(), m_),
        column_((1 + n_) * k_),
        factors_(k_, 2) {
    for (int lane = 0; lane < kLanes; ++lane) lane_numbers_[lane] = lane;
  }

  void factorise(const Lanes& signals, const Values& scales, const Values& duals,
                 const Values& weights, Matrix& slopes) override {
    for (Index s = 0; s < k_; ++s) {
      factors_(s, 0) = 2 * scales[s];
      factors_(s, 1) = duals[s];
    }
    hessian_.set_zero();
    auto group = rows_.groups.rbegin();
    for (Index t = layout_.horizon; t >= 0; --t) {
      if (t < layout_.horizon) carry_back(t);
      add_terms(t, signals);
      for (; group != rows_.groups.rend() && group->stage == t; ++group) add_group(*group, weights);
      if (t < layout_.horizon) eliminate(t, slopes);
      if (t % kStagesBetweenSymmetrising == 0) symmetrise();
      if (hessian_.length() > kLongStage || t % kLongStage == 0) watch_.tick();
    }
  }

  void whiten(const Values& forces, Vector& xi) override {
    x_.set_zero();
    auto group = rows_.groups.rbegin();
    for (Index t = layout_.horizon; t >= 0; --t) {
      const Pattern& pattern = layout_.pattern(t);
      const Index at = layout_.slopes_at(t);
      for (Index b = 0; b < blocks_; ++b) {
        const Pack *values = slopes_.block(b) + at, *p = x_.block(b);
        Pack* __restrict g = next_.block(b);
        for (Index j = 0; j < width_; ++j) g[j] = Pack{};
        for (Index i = 0; i < n_; ++i) {
          for (Index e = pattern.first[i]; e < pattern.first[i + 1]; ++e) {
            g[pattern.columns[e]] += values[e] * p[i];
          }
        }
      }
      std::swap(x_, next_);
      for (; group != rows_.groups.rend() && group->stage == t; ++group) {
        const Index row = n_ + group->signal;
        for (Index e = pattern.first[row]; e < pattern.first[row + 1]; ++e) {
          for (Index i = group->first; i < group->first + group->scenario_rows(); ++i) {
            const Index s = group->lane + i - group->first;
            x_(s, pattern.columns[e]) += forces[i] * group->factor * slopes_(s, at + e);
          }
        }
      }
      for (Index a = 0; a < m_ && t < layout_.horizon; ++a) {
        Pack sum{};
        for (Index b = 0; b < blocks_; ++b) sum += x_.block(b)[n_ + a];
        const double l = substitute(t, a, lane_sum(sum), xi.data());
        for (Index b = 0; b < blocks_; ++b) {
          const Pack* f = gain(b, t, a);
          for (Index j = 0; j < n_; ++j) x_.block(b)[j] -= l * f[j];
        }
      }
    }
  }

  void respond(const Vector& xi, Vector& v, Lanes& signals) override {
    x_.set_zero();
    for (Index t = 0; t <= layout_.horizon; ++t) {
      for (Index a = m_ - 1; a >= 0 && t < layout_.horizon; --a) {
        Pack sum{};
        for (Index b = 0; b < blocks_; ++b) {
          const Pack* f = gain(b, t, a);
          for (Index j = 0; j < n_; ++j) sum += f[j] * x_.block(b)[j];
        }
        double move = xi[t * m_ + a] - lane_sum(sum);
        for (Index c = a + 1; c < m_; ++c) move -= roots_(t * m_ + c, a) * v[t * m_ + c];
        v[t * m_ + a] = move *= roots_(t * m_ + a, a);
        for (Index b = 0; b < blocks_; ++b) x_.block(b)[n_ + a] = Pack{} + move;
      }
      const Pattern& pattern = layout_.pattern(t);
      for (Index b = 0; b < blocks_; ++b) {
        const Pack* values = slopes_.block(b) + layout_.slopes_at(t);
        multiply(pattern, values, 0, n_, x_.block(b), next_.block(b));
        multiply(pattern, values, n_, pattern.rows(), x_.block(b),
                 signals.block(b) + layout_.signals_at(t));
      }
      std::swap(x_, next_);
    }
  }

 private:
  static constexpr Index kLongStage = 512;

  // H has a column, in lanes, for entry j of each scenario's [x; v]. Its first k rows are the
  // gradients of the k costs, and the others match its columns.
  Index row_of(Index s, Index j) const { return (1 + j) * k_ + s; }
  double& entry(Index row, Index s, Index j) { return hessian_(s, j * height_ + row); }
  Pack* gain(Index b, Index t, Index a) { return gains_.block(b) + (t * m_ + a) * width_; }

  // Row a of L⁻¹ g at stage t, which it also stores in l.
  double substitute(Index t, Index a, double g, double* l) const {
    for (Index c = 0; c < a; ++c) g -= roots_(t * m_ + a, c) * l[t * m_ + c];
    return l[t * m_ + a] = g * roots_(t * m_ + a, a);
  }

  // P [A B], and then [A B]ᵀ times that.
  void carry_back(Index t) {
    const Pattern& pattern = layout_.inner;
    const Index at = layout_.slopes_at(t), used = (1 + n_) * k_, k = k_;
    half_.set_zero();
    for (Index b = 0; b < blocks_; ++b) {
      for (Index i = 0; i < n_; ++i) {
        const Pack* from = hessian_.block(b) + i * height_;
        for (Index e = pattern.first[i]; e < pattern.first[i + 1]; ++e) {
          Pack* __restrict to = half_.block(b) + pattern.columns[e] * height_;
          const Pack slope = slopes_.block(b)[at + e];
          for (Index r = 0; r < used; ++r) to[r] += slope * from[r];
        }
      }
    }
    hessian_.set_zero();
    const Index columns = blocks_ * width_, end = columns * height_;
    const Pack* from = half_.all();
    Pack* __restrict to = hessian_.all();
    for (Index c = 0; c < end; c += height_) {
      for (Index s = 0; s < k; ++s) to[c + s] = from[c + s];
    }
    for (Index i = 0; i < n_; ++i) {
      for (Index e = pattern.first[i]; e < pattern.first[i + 1]; ++e) {
        const Index source = row_of(0, i), target = row_of(0, pattern.columns[e]);
        for (Index s = 0; s < k; ++s) {
          const double slope = slopes_(s, at + e);
          for (Index c = s; c < end; c += height_) to[c + target] += slope * from[c + source];
        }
      }
    }
  }

  // Each scenario's terms touch only its own rows and lane.
  void add_terms(Index t, const Lanes& signals) {
    const Pattern& pattern = layout_.pattern(t);
    for (Index b = 0; b < blocks_; ++b) {
      const Pack* slopes = slopes_.block(b) + layout_.slopes_at(t);
      const Pack* terms = signals.block(b) + layout_.signals_at(t) - n_;
      const Index lanes = std::min<Index>(kLanes, k_ - b * kLanes);
      const auto add_diagonal = [&](Pack* rows, const Pack& values) {
        for (Index s = 0; s < lanes; ++s) rows[b * kLanes + s][s] += values[s];
      };
      for (Index row = n_ + layout_.bounded; row < pattern.rows(); ++row) {
        for (Index e = pattern.first[row]; e < pattern.first[row + 1]; ++e) {
          if (lane_sum(slopes[e] * slopes[e]) == 0) continue;
          const Pack slope = factors_.block(b)[0] * slopes[e],
                     curved = factors_.block(b)[1] * slope;
          Pack* column = hessian_.block(b) + pattern.columns[e] * height_;
          add_diagonal(column, slope * terms[row]);
          for (Index f = pattern.first[row]; f < pattern.first[row + 1]; ++f) {
            add_diagonal(column + row_of(0, pattern.columns[f]), curved * slopes[f]);
          }
        }
      }
    }
  }

  // With w the rows' weights, a soft group's Hessian in its signals is diag(w) − w wᵀ / Σw.
  void add_group(const Group& group, const Values& all_weights) {
    const Pattern& pattern = layout_.pattern(group.stage);
    const Index at = layout_.slopes_at(group.stage), row = n_ + group.signal;
    const Index first = group.lane, rows = group.scenario_rows();
    const double* weights = &all_weights[group.first];
    const Index heaviest = std::max_element(weights, weights + group.count) - weights;
    double lighter = 0;  // summed apart, since Σw less the heaviest would cancel
    for (Index i = 0; i < group.count; ++i) lighter += i == heaviest ? 0 : weights[i];
    const double total = lighter + weights[heaviest], scale = group.factor * group.factor / total;
    for (Index b = first / kLanes; b * kLanes < first + rows; ++b) {
      Pack across{};
      for (Index s = std::max(first, b * kLanes); s < std::min(first + rows, (b + 1) * kLanes);
           ++s) {
        across[s % kLanes] = -weights[s - first];
      }
      for (Index i = 0; i < rows; ++i) {
        const Index s = first + i;
        const double others = !group.soft() ? total : i == heaviest ? lighter : total - weights[i];
        const Pack coupling =
            lane_numbers_ == static_cast<double>(s - b * kLanes) ? Pack{} + others : across;
        for (Index e = pattern.first[row]; e < pattern.first[row + 1]; ++e) {
          const Pack slope = scale * weights[i] * slopes_(s, at + e) * coupling;
          Pack* entries = hessian_.block(b) + row_of(s, pattern.columns[e]);
          for (Index f = pattern.first[row]; f < pattern.first[row + 1]; ++f) {
            entries[pattern.columns[f] * height_] += slope * slopes_.block(b)[at + f];
          }
        }
      }
    }
  }

  // The scenarios share v, so its rows and columns are the sums of theirs.
  void eliminate(Index t, Matrix& slopes) {
    for (Index a = 0; a < m_; ++a) {
      for (Index b = 0; b < blocks_; ++b) {
        for (Index j = 0; j < width_; ++j) {
          const Pack* rows = hessian_.block(b) + j * height_ + row_of(0, n_ + a);
          Pack sum{};
          for (Index s = 0; s < k_; ++s) sum += rows[s];
          gain(b, t, a)[j] = sum;
        }
      }
      double* root = &roots_(t * m_ + a, 0);
      for (Index c = 0; c <= a; ++c) {
        Pack sum{};
        for (Index b = 0; b < blocks_; ++b) sum += gain(b, t, a)[n_ + c];
        const double whole = lane_sum(sum);
        double rest = whole;
        for (Index d = 0; d < c; ++d) rest -= root[d] * roots_(t * m_ + c, d);
        root[c] = c < a ? rest * roots_(t * m_ + c, c) : inverse_root(rest, whole);
      }
      for (Index b = 0; b < blocks_; ++b) {
        Pack* f = gain(b, t, a);
        for (Index j = 0; j < n_; ++j) {
          for (Index c = 0; c < a; ++c) f[j] -= root[c] * gain(b, t, c)[j];
          f[j] *= root[a];
        }
      }
    }
    for (Index a = 0; a < m_; ++a) {
      for (Index s = 0; s < k_; ++s) {
        Pack sum{};
        for (Index b = 0; b < blocks_; ++b) sum += hessian_.block(b)[(n_ + a) * height_ + s];
        column_[s] = substitute(t, a, lane_sum(sum), &slopes(s, 0));
        for (Index j = 0; j < n_; ++j) column_[row_of(s, j)] = gains_(s, (t * m_ + a) * width_ + j);
      }
      const double* column = column_.data();
      const Index used = column_.size();
      for (Index b = 0; b < blocks_; ++b) {
        for (Index j = 0; j < n_; ++j) {
          Pack* __restrict to = hessian_.block(b) + j * height_;
          const Pack f = gain(b, t, a)[j];
          for (Index r = 0; r < used; ++r) to[r] -= column[r] * f;
        }
      }
    }
  }

  void symmetrise() {
    for (Index i = 0; i < n_; ++i) {
      for (Index s = 0; s < k_; ++s) {
        for (Index j = 0; j <= i; ++j) {
          double* column = &entry(row_of(0, j), s, i);
          for (Index r = 0; r < (j < i ? k_ : s); ++r) {
            double& mirror = entry(row_of(s, i), r, j);
            column[r * kLanes] = mirror = (column[r * kLanes] + mirror) / 2;
          }
        }
      }
    }
  }

  const Layout& layout_;
  const Rows& rows_;
  Watch& watch_;
  const Lanes slopes_;
  const Index k_, blocks_, n_, m_, width_, height_;
  Lanes hessian_, half_, gains_, x_, next_;
  Matrix roots_;  // each stage's L, with its diagonal inverted
  Vector column_;
  Lanes factors_;  // of each scenario's gradient, and from that to its Hessian
  Pack lane_numbers_{};
};

}  // namespace

std::unique_ptr<Newton> riccati(const Layout& layout, Lanes slopes, const Rows& rows,
                                Watch& watch) {
  return std::make_unique<Riccati>(layout, std::move(slopes), rows, watch);
}

}  // namespace koopset::mpc
