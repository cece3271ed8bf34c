// The factor by Riccati's recursion, on the scenarios' states stacked into one x.
//
// Let ½ xᵀ P x be the least that the stages after t can cost. With [A B] the rows of M_t that give
// x⁺, and Q the stage's own Hessian, stage t and its future have the Hessian
//
//     [H_xx H_xv; H_vx H_vv] = Q + [A B]ᵀ P [A B].
//
// Put H_vv = L Lᵀ and F = L⁻¹ H_vx. Completing the square gives ξ_t = Lᵀ v_t + F x, and leaves
// P ← H_xx − Fᵀ F. A gradient p goes back the same way: [g_x; g_v] = q + [A B]ᵀ p, its whitened
// part is l = L⁻¹ g_v, and p ← g_x − Fᵀ l.
//
// A is block diagonal, so each tile of P, between scenarios r and s, goes back by itself, as
// A_rᵀ P_rs A_s. A stage thus costs the square of the number of scenarios, and not its cube. A SIMD
// register holds a block of several s, and the blocks after r's own are left to symmetry.
#include <algorithm>
#include <array>
#include <utility>

#include "mpc/newton.hpp"
#include "mpc/transition.hpp"

namespace koopset::mpc {
namespace {

// Rounding leaves P a skew part, which an unstable A amplifies and F does not.
constexpr Index kStagesBetweenSymmetrising = 8;
constexpr Index kLongStage = 512;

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
        tiles_(k_, k_ * n_ * n_),
        gradients_(k_, k_ * n_),
        own_(k_, (width_ + 1) * width_),
        gains_(k_, layout.moves() * width_),
        x_(k_, width_),
        next_(x_),
        factors_(k_, 2),
        scratch_(n_ * n_),
        roots_(layout.moves(), m_) {
    for (int lane = 0; lane < kLanes; ++lane) only_[lane][lane] = 1;
  }

  void factorise(const Lanes& signals, const Values& scales, const Values& duals,
                 const Values& weights, Matrix& slopes) override {
    for (Index s = 0; s < k_; ++s) {
      factors_(s, 0) = 2 * scales[s];
      factors_(s, 1) = duals[s];
    }
    tiles_.set_zero();
    gradients_.set_zero();
    auto group = rows_.groups.rbegin();
    for (Index t = layout_.horizon; t >= 0; --t) {
      const bool last = t == layout_.horizon;
      if (!last) with_order(layout_, [&](const auto& of) { carry_back(of, t, slopes); });
      own_.set_zero();
      add_terms(t, signals);
      for (; group != rows_.groups.rend() && group->stage == t; ++group) add_group(*group, weights);
      if (!last) eliminate(t, slopes);
      with_order(layout_, [&](const auto& of) { complete(of, t, slopes); });
      if (t % kStagesBetweenSymmetrising == 0) symmetrise();
      if (tiles_.length() > kLongStage || t % kLongStage == 0) watch_.tick();
    }
  }

  void whiten(const Lanes& forces, Vector& xi) override {
    with_order(layout_, [&](const auto& of) { pull_back(of, forces, xi); });
  }

  void respond(const Vector& xi, Vector& v, Lanes& signals) override {
    with_order(layout_, [&](const auto& of) { push_on(of, xi, v, signals); });
  }

  // L⁻ᵀ F of lane 0, a row for each stage.
  Matrix gains() {
    Matrix found(layout_.horizon, m_ * n_);
    for (Index t = 0; t < layout_.horizon; ++t) {
      for (Index a = m_ - 1; a >= 0; --a) {
        for (Index j = 0; j < n_; ++j) {
          double entry = gain(0, t, a)[j][0];
          for (Index c = a + 1; c < m_; ++c) entry -= roots_(t * m_ + c, a) * found(t, c * n_ + j);
          found(t, a * n_ + j) = entry * roots_(t * m_ + a, a);
        }
      }
    }
    return found;
  }

 private:
  Pack* tile(Index r, Index b) { return tiles_.block(b) + r * n_ * n_; }
  Pack* gain(Index b, Index t, Index a) { return gains_.block(b) + (t * m_ + a) * width_; }
  const Pack* stage(Index b, Index t) const { return slopes_.block(b) + layout_.slopes_at(t); }

  // 1 in scenario r's lane, if block b has it.
  const Pack& only(Index r, Index b) const {
    return only_[std::min<std::size_t>(r - b * kLanes, kLanes)];
  }

  // Row a of L⁻¹ g at stage t, which it also stores in l.
  double substitute(Index t, Index a, double g, double* l) const {
    for (Index c = 0; c < a; ++c) g -= roots_(t * m_ + a, c) * l[t * m_ + c];
    return l[t * m_ + a] = g * roots_(t * m_ + a, a);
  }

  // Leaves Bᵀ P [A B] in the gains, each cost's Bᵀ p in `slopes`, and Aᵀ P A and Aᵀ p in place.
  template <Index N>
  [[gnu::flatten]] void carry_back(const Transition<N> of, Index t, Matrix& slopes) {
    const Index n = of.order(), k = k_, blocks = blocks_, at = layout_.slopes_at(t);
    std::array<Pack, N * N> registers;
    Pack* __restrict y = N > 0 ? registers.data() : scratch_.data();
    for (Index a = 0; a < m_; ++a) {
      for (Index b = 0; b < blocks; ++b) {
        of.each([&](Index j) { y[j] = Pack{}; });
        for (Index r = b * kLanes; r < k; ++r) {
          const double* left = &slopes_(r, at);
          const Pack* p = tiles_.block(b) + r * n * n;
          of.each([&](Index i) {
            const double slope = left[of.input(i, a) * kLanes];
            if (N > 0 || slope != 0) of.each([&](Index j) { y[j] += slope * p[i * n + j]; });
          });
        }
        for (Index r = b * kLanes; b > 0 && r < std::min(k, (b + 1) * kLanes); ++r) {
          of.each([&](Index i) {  // the tiles above the diagonal, from their mirror images
            Pack sum{};
            for (Index c = 0; c < b; ++c) {
              sum += of.times_b(slopes_.block(c) + at, tiles_.block(c) + (r * n + i) * n, a);
            }
            y[i] += lane_sum(sum) * only(r, b);
          });
        }
        const Pack* right = slopes_.block(b) + at;
        of.times_a(right, y, gain(b, t, a));
        for (Index c = 0; c < m_; ++c) gain(b, t, a)[n + c] = of.times_b(right, y, c);
      }
      for (Index r = 0; r < k; ++r) {
        Pack sum{};
        for (Index b = 0; b < blocks; ++b) {
          sum += of.times_b(slopes_.block(b) + at, gradients_.block(b) + r * n, a);
        }
        slopes(r, t * m_ + a) = lane_sum(sum);
      }
    }
    for (Index b = 0; b < blocks; ++b) {
      const Pack* right = slopes_.block(b) + at;
      for (Pack *p = gradients_.block(b), *end = p + k * n; p < end; p += n) {
        of.each([&](Index j) { y[j] = p[j]; });
        of.times_a(right, y, p);
      }
      for (Index r = b * kLanes; r < k; ++r) {
        const double* left = &slopes_(r, at);
        Pack* p = tiles_.block(b) + r * n * n;
        of.each([&](Index i) { of.each([&](Index j) { y[i * n + j] = Pack{}; }); });
        of.each([&](Index i) {
          of.each_entry(i, [&](Index e, Index c) {
            const double slope = left[e * kLanes];
            of.each([&](Index j) { y[c * n + j] += slope * p[i * n + j]; });
          });
        });
        of.each([&](Index i) { of.times_a(right, y + i * n, p + i * n); });
      }
    }
  }

  // Adds weight g gᵀ to each scenario's own Hessian, where g is this row of its M.
  void add_square(const Pattern& pattern, const Pack* g, Index row, Pack weight, Index b) {
    const Index from = pattern.first[row], to = pattern.first[row + 1], width = width_;
    const Index* columns = pattern.columns.data();
    Pack* __restrict own = own_.block(b);
    for (Index e = from; e < to; ++e) {
      const Pack left = weight * g[e];
      for (Index f = from; f < to; ++f) own[columns[e] * width + columns[f]] += left * g[f];
    }
  }

  void add_terms(Index t, const Lanes& signals) {
    const Pattern& pattern = layout_.pattern(t);
    for (Index b = 0; b < blocks_; ++b) {
      const Pack *terms = signals.block(b) + layout_.signals_at(t) - n_, *g = stage(b, t);
      const Pack scale = factors_.block(b)[0], weight = scale * factors_.block(b)[1];
      Pack* gradient = own_.block(b) + width_ * width_;
      for (Index row = n_ + layout_.bounded, end = pattern.rows(); row < end; ++row) {
        add_row(pattern, g, row, scale * terms[row], gradient);
        add_square(pattern, g, row, weight, b);
      }
    }
  }

  // With w the rows' weights, a soft group's Hessian in its signals is diag(w) − w wᵀ / Σw. Those
  // signals are of the state alone.
  void add_group(const Group& group, const Values& all_weights) {
    const Pattern& pattern = layout_.pattern(group.stage);
    const Index at = layout_.slopes_at(group.stage), row = n_ + group.signal, first = group.lane;
    const Index end = first + group.scenario_rows();
    const double *weights = &all_weights[group.first], square = group.factor * group.factor;
    if (!group.soft()) {
      return add_square(pattern, slopes_.block(0) + at, row, square * *weights * only_[0], 0);
    }
    const Index heaviest = heaviest_of(weights, group.count);
    double lighter = 0;  // summed apart, since Σw less the heaviest would cancel
    for (Index i = 0; i < group.count; ++i) lighter += i == heaviest ? 0 : weights[i];
    const double total = lighter + weights[heaviest];
    for (Index b = 0; b * kLanes < end; ++b) {
      const Pack* g = slopes_.block(b) + at;
      const Pack w = group.in_block(weights, b), shared = square / total * w;
      const Pack others = only(first + heaviest, b) > 0 ? lighter : total - w;
      add_square(pattern, g, row, shared * others, b);
      for (Index e = pattern.first[row]; e < pattern.first[row + 1]; ++e) {
        for (Index f = pattern.first[row]; f < pattern.first[row + 1]; ++f) {
          const Pack across = shared * g[f];
          Pack* __restrict to = tile(0, b) + pattern.columns[e] * n_ + pattern.columns[f];
          for (Index r = std::max(first, b * kLanes), size = n_ * n_; r < end; ++r) {
            to[r * size] -=
                weights[r - first] * slopes_(r, at + e) * (across - across * only(r, b));
          }
        }
      }
    }
  }

  // The scenarios share v, so its rows and columns are the sums of theirs.
  void eliminate(Index t, Matrix& slopes) {
    for (Index a = 0; a < m_; ++a) {
      for (Index b = 0; b < blocks_; ++b) {
        const Pack* own = own_.block(b) + (n_ + a) * width_;
        Pack* __restrict f = gain(b, t, a);
        for (Index j = 0; j < width_; ++j) f[j] += own[j];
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
        for (Index c = 0; c < a; ++c) {
          for (Index j = 0; j < n_; ++j) f[j] -= root[c] * gain(b, t, c)[j];
        }
        for (Index j = 0; j < n_; ++j) f[j] *= root[a];
      }
      for (Index s = 0; s < k_; ++s) {
        const double own = own_(s, width_ * width_ + n_ + a);
        substitute(t, a, slopes(s, t * m_ + a) + own, &slopes(s, 0));
      }
    }
  }

  // Adds each scenario's own part to its tile and its gradient, and takes Fᵀ F and Fᵀ l off all.
  template <Index N>
  [[gnu::flatten]] void complete(const Transition<N> of, Index t, const Matrix& slopes) {
    const Index n = of.order(), k = k_, width = width_;
    for (Index b = 0; b < blocks_; ++b) {
      const Pack* own = own_.block(b);
      Pack* __restrict tiles = tiles_.block(b), * __restrict gradients = gradients_.block(b);
      for (Index r = b * kLanes; r < std::min(k, (b + 1) * kLanes); ++r) {
        const Pack mask = only(r, b);
        of.each([&](Index i) {
          gradients[r * n + i] += mask * own[width * width + i];
          of.each([&](Index j) { tiles[(r * n + i) * n + j] += mask * own[i * width + j]; });
        });
      }
      for (Index move = t * m_; move < std::min((t + 1) * m_, slopes.cols()); ++move) {
        const Pack* right = gains_.block(b) + move * width;
        for (Index r = 0; r < k; ++r) {
          const double l = slopes(r, move);
          of.each([&](Index j) { gradients[r * n + j] -= l * right[j]; });
        }
        for (Index r = b * kLanes; r < k; ++r) {
          const double* left = &gains_(r, move * width);
          of.each([&](Index i) {
            const double f = left[i * kLanes];
            of.each([&](Index j) { tiles[(r * n + i) * n + j] -= f * right[j]; });
          });
        }
      }
    }
  }

  void symmetrise() {
    for (Index r = 0; r < k_; ++r) {
      for (Index s = r / kLanes * kLanes; s <= r; ++s) {
        for (Index i = 0; i < n_; ++i) {
          for (Index j = 0; j < n_; ++j) {
            tiles_(r, (s * n_ + j) * n_ + i) = tiles_(s, (r * n_ + i) * n_ + j);
          }
        }
      }
    }
  }

  template <Index N>
  [[gnu::flatten]] void pull_back(const Transition<N> of, const Lanes& forces, Vector& xi) {
    const Index n = of.order(), m = m_, blocks = blocks_, bounded = layout_.bounded;
    next_.set_zero();
    for (Index t = layout_.horizon; t >= 0; --t) {
      const Pattern& pattern = layout_.pattern(t);
      const Index at = layout_.slopes_at(t), inputs = t < layout_.horizon ? m : 0;
      for (Index b = 0; b < blocks; ++b) {
        const Pack *slopes = slopes_.block(b) + at, *force = forces.block(b) + t * bounded;
        Pack* __restrict g = next_.block(b);
        if (inputs > 0) of.times_a(slopes, x_.block(b), g);
        for (Index a = 0; a < inputs; ++a) g[n + a] = of.times_b(slopes, x_.block(b), a);
        for (Index c = b > 0 ? layout_.hard : 0; c < bounded; ++c) {
          add_row(pattern, slopes, n + c, force[c], g);
        }
      }
      x_.swap(next_);
      for (Index a = 0; a < inputs; ++a) {
        Pack sum{};
        for (Index b = 0; b < blocks; ++b) sum += x_.block(b)[n + a];
        const double l = substitute(t, a, lane_sum(sum), xi.data());
        for (Index b = 0; b < blocks; ++b) {
          const Pack* f = gain(b, t, a);
          of.each([&](Index j) { x_.block(b)[j] -= l * f[j]; });
        }
      }
    }
  }

  template <Index N>
  [[gnu::flatten]] void push_on(const Transition<N> of, const Vector& xi, Vector& v,
                                Lanes& signals) {
    const Index n = of.order(), m = m_, blocks = blocks_;
    x_.set_zero();
    for (Index t = 0; t <= layout_.horizon; ++t) {
      for (Index a = m - 1; a >= 0 && t < layout_.horizon; --a) {
        Pack sum{};
        for (Index b = 0; b < blocks; ++b) {
          const Pack* f = gain(b, t, a);
          of.each([&](Index j) { sum += f[j] * x_.block(b)[j]; });
        }
        double move = xi[t * m + a] - lane_sum(sum);
        for (Index c = a + 1; c < m; ++c) move -= roots_(t * m + c, a) * v[t * m + c];
        v[t * m + a] = move *= roots_(t * m + a, a);
        for (Index b = 0; b < blocks; ++b) x_.block(b)[n + a] = Pack{} + move;
      }
      const Pattern& pattern = layout_.pattern(t);
      const Index at = layout_.slopes_at(t), to = layout_.signals_at(t), rows = pattern.rows();
      for (Index b = 0; b < blocks; ++b) {
        const Pack* slopes = slopes_.block(b) + at;
        if (t < layout_.horizon) of.step(slopes, x_.block(b), next_.block(b));
        multiply(pattern, slopes, n, rows, x_.block(b), signals.block(b) + to);
      }
      x_.swap(next_);
    }
  }

  const Layout& layout_;
  const Rows& rows_;
  Watch& watch_;
  const Lanes slopes_;
  const Index k_, blocks_, n_, m_, width_;
  Lanes tiles_, gradients_;  // P, and the p of each cost
  Lanes own_;                // the part of Q within each scenario, and below it its q
  Lanes gains_, x_, next_;
  Lanes factors_;  // of each scenario's gradient, and from that to its Hessian
  std::vector<Pack> scratch_;
  Matrix roots_;  // each stage's L, with its diagonal inverted
  std::array<Pack, kLanes + 1> only_{};
};

}  // namespace

std::unique_ptr<Newton> riccati(const Layout& layout, Lanes slopes, const Rows& rows,
                                Watch& watch) {
  return std::make_unique<Riccati>(layout, std::move(slopes), rows, watch);
}

// A hard row on an input adds its square to the Hessian, as a weight would.
Matrix optimal_gains(const Layout& layout, const Lanes& slopes, const Vector& roots, Watch& watch) {
  Rows rows;
  for (Index k = 0; k < layout.moves(); ++k) {
    const Index a = k % layout.inputs;
    rows.groups.push_back({k / layout.inputs, a, roots[a], kInfinity, 0, 1, 0});
  }
  Riccati recursion(layout, slopes.select(std::array<Index, 1>{0}), rows, watch);
  const Values one = Values::Ones(1);
  Matrix unused(1, layout.moves());
  recursion.factorise(Lanes(1, layout.all_signals()), one / 2, one, one, unused);
  return recursion.gains();
}

}  // namespace koopset::mpc
