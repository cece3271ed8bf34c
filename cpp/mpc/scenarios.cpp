#include "mpc/scenarios.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "mpc/transition.hpp"

namespace koopset::mpc {
namespace {

constexpr Index kRowsAtOnce = 4;  // whose sums hide each other's latency

std::vector<Index> feature_places(const Dynamics& dynamics) {
  std::vector<Index> places = dynamics.outputs;
  for (Index a = 0; a < 2 * dynamics.drives; ++a) places.push_back(dynamics.program.values() + a);
  return places;
}

template <class Test>
bool any_lane(const Pack& pack, const Test& test) {
  bool found = false;
  for (int lane = 0; lane < kLanes; ++lane) found |= test(pack[lane]);
  return found;
}

bool nonzero(const Pack& pack) {
  return any_lane(pack, [](double x) { return x != 0; });
}

}  // namespace

SparseRows::SparseRows(const Matrix& dense, const std::vector<Index>& places) {
  for (Index i = 0; i < dense.rows(); ++i) {
    for (Index j = 0; j < dense.cols(); ++j) {
      if (dense(i, j) == 0) continue;
      pattern_.columns.push_back(places.empty() ? j : places[j]);
      values_.push_back(dense(i, j));
    }
    pattern_.end_row();
  }
}

Scenarios::Scenarios(const Problem& problem)
    : problem_(problem),
      places_(feature_places(problem.dynamics)),
      gain_(problem.gain, places_),
      decoder_(problem.decoder, places_),
      inner_(problem.inner, places_),
      last_(problem.last, places_),
      thetas_(problem.models.rows(), problem.models.cols()),
      values_(places_.back() + 1),
      seeds_(values_),
      state_(problem.dynamics.window()) {
  lay_out_leverage();
  for (Index s = 0; s < thetas_.blocks() * kLanes; ++s) {  // spare lanes repeat the last scenario
    const auto theta = problem.models.row(std::min(s, lanes() - 1));
    for (Index k = 0; k < theta.size(); ++k) thetas_(s, k) = theta[k];
  }
  const Index m = problem.dynamics.drives;
  bool remembers = false;
  for (const Matrix* map : {&problem.gain, &problem.inner, &problem.last}) {
    remembers |= (map->rightCols(m).array() != 0).any();
  }
  layout_.horizon = problem.horizon;
  layout_.inputs = std::ssize(problem.chosen);
  layout_.states = problem.dynamics.window() + (remembers ? layout_.inputs : 0);
  layout_.hard = problem.hard;
  layout_.bounded = problem.hard + problem.soft;
  row_.resize(layout_.states + layout_.inputs);
  find_pattern();
}

void Scenarios::lay_out_leverage() {
  const Matrix& root = problem_.leverage;
  whitened_.resize((root.rows() + kRowsAtOnce - 1) / kRowsAtOnce * kRowsAtOnce);
  leverage_ = Matrix::Zero(root.cols(), std::ssize(whitened_));
  for (Index j = 0; j < root.cols(); ++j) {
    if (root.col(j).isZero(0)) continue;
    leverage_.row(std::ssize(bent_)).head(root.rows()) = root.col(j);
    bent_.push_back(places_[j]);
  }
  leverage_.conservativeResize(std::ssize(bent_), Eigen::NoChange);
  for (Index i = 0; i < leverage_.cols(); i += kRowsAtOnce) {
    Index& j = firsts_.emplace_back();
    while (j < leverage_.rows() && leverage_.row(j).segment(i, kRowsAtOnce).isZero(0)) ++j;
  }
}

bool Scenarios::cautions(bool last, Index row) const {
  return problem_.caution > 0 && row == layout_.states + (last ? last_ : inner_).rows() - 1;
}

Pack Scenarios::leverage() {
  const Index rows = std::ssize(whitened_);
  const double* weights = leverage_.data();
  Pack sum{};
  for (Index i = 0; i < rows; i += kRowsAtOnce) {
    Pack sums[kRowsAtOnce] = {};
    for (Index j = firsts_[i / kRowsAtOnce]; j < std::ssize(bent_); ++j) {
      const Pack value = values_[bent_[j]];
#pragma GCC unroll 4
      for (Index k = 0; k < kRowsAtOnce; ++k) sums[k] += weights[j * rows + i + k] * value;
    }
#pragma GCC unroll 4
    for (Index k = 0; k < kRowsAtOnce; ++k) {
      whitened_[i + k] = sums[k];
      sum += sums[k] * sums[k];
    }
  }
  for (int lane = 0; lane < kLanes; ++lane) sum[lane] = std::sqrt(sum[lane]);
  return sum;
}

// One row of M, in the state [s; the previous chosen inputs] and the drives, from `values_`.
void Scenarios::differentiate(Index block, bool last, Index row) {
  const Dynamics& dynamics = problem_.dynamics;
  const Index window = dynamics.window(), input = dynamics.program.values(), m = dynamics.drives;
  const Pack one = Pack{} + 1;
  std::ranges::fill(seeds_, Pack{});
  if (cautions(last, row)) {
    const Pack factor = problem_.caution / leverage();
    for (Index j = 0; j < leverage_.rows(); ++j) {
      Pack sum{};
      for (Index i = 0; i < leverage_.cols(); ++i) sum += leverage_(j, i) * whitened_[i];
      seeds_[bent_[j]] = factor * sum;
    }
  } else if (row >= layout_.states) {
    (last ? last_ : inner_).add_row(row - layout_.states, one, seeds_.data());
  } else if (row >= window) {
    seeds_[input + problem_.chosen[row - window]] = one;
  } else if (row >= dynamics.fresh) {
    const Index source = dynamics.source(row);
    seeds_[source < window ? source : input + source - window] = one;
  } else {
    const Pack* theta = thetas_.block(block) + row * dynamics.columns();
    for (const Index term : dynamics.terms) seeds_[term] += *theta++;
    std::copy_n(theta, m, &seeds_[input]);
  }
  for (Index a = 0; a < m; ++a) gain_.add_row(a, Pack(-seeds_[input + a]), seeds_.data());
  if (row < dynamics.fresh || std::any_of(&seeds_[window] + 1, &seeds_[input], nonzero)) {
    dynamics.program.pull_back(values_.data(), seeds_.data());
  }
  std::copy_n(seeds_.begin(), window, row_.begin());
  for (Index a = 0; a < layout_.inputs; ++a) {
    if (layout_.states > window) row_[window + a] = seeds_[input + m + problem_.chosen[a]];
    row_[layout_.states + a] = seeds_[input + problem_.chosen[a]];
  }
}

// Where every value is NaN, a slope that depends on the state is NaN, and any other is itself.
void Scenarios::find_pattern() {
  std::ranges::fill(values_, Pack{} + kNaN);
  for (const bool last : {false, true}) {
    Pattern& pattern = last ? layout_.last : layout_.inner;
    for (Index row = 0; row < layout_.states + (last ? last_ : inner_).rows(); ++row) {
      std::vector<bool> used(row_.size());
      bool varies = false;
      for (Index b = 0; b < thetas_.blocks() && !(last && row < layout_.states); ++b) {
        differentiate(b, last, row);
        for (std::size_t j = 0; j < row_.size(); ++j) {
          used[j] = used[j] || nonzero(row_[j]);
          varies |= any_lane(row_[j], [](double x) { return std::isnan(x); });
        }
      }
      for (Index j = 0; j < (last ? layout_.states : std::ssize(used)); ++j) {
        const bool dense = j >= layout_.states || layout_.states <= kDenseOrder;
        if (used[j] || (dense && !last && row < layout_.states)) pattern.columns.push_back(j);
      }
      pattern.end_row();
      if (varies) varying_[last].push_back(row);
    }
  }
  layout_.invariant = varying_[0].empty() && varying_[1].empty();
  slopes_ = Lanes(lanes(), layout_.all_slopes());
  for (Index b = 0; b < slopes_.blocks(); ++b) {
    for (const Index t : {Index{0}, layout_.horizon}) {
      const Pattern& pattern = layout_.pattern(t);
      for (Index row = 0; row < pattern.rows(); ++row) {
        differentiate(b, t > 0, row);
        for (Index e = pattern.first[row]; e < pattern.first[row + 1]; ++e) {
          slopes_.block(b)[layout_.slopes_at(t) + e] = row_[pattern.columns[e]];
        }
      }
    }
    for (Index t = 1; t < layout_.horizon && !layout_.invariant; ++t) {
      std::copy_n(slopes_.block(b), layout_.inner.size(), slopes_.block(b) + layout_.slopes_at(t));
    }
  }
}

void Scenarios::linearise(const Start& start, const Run& run, Watch& watch) {
  const Dynamics& dynamics = problem_.dynamics;
  for (Index b = 0; b < slopes_.blocks(); ++b) {
    for (Index t = 0; t <= layout_.horizon; ++t) {
      const bool last = t == layout_.horizon;
      const Pattern& pattern = layout_.pattern(t);
      const Pack* state = run.states.block(b) + t * dynamics.window();
      Pack* slopes = slopes_.block(b) + layout_.slopes_at(t);
      dynamics.lift(state, values_.data());
      for (const Index row : varying_[last]) {
        auto free = Pack{} == 0;  // in the lanes where the row is not held at a constant
        if (row < dynamics.fresh) {
          const Pack next = state[dynamics.window() + row];
          free = (next > start.lowest[row]) & (next < start.highest[row]);
        } else if (cautions(last, row)) {
          free = run.signals.block(b)[layout_.signals_at(t) + row - layout_.states] > 0;
        }
        if (nonzero(free ? Pack{} + 1 : Pack{})) differentiate(b, last, row);
        for (Index e = pattern.first[row]; e < pattern.first[row + 1]; ++e) {
          slopes[e] = free ? row_[pattern.columns[e]] : Pack{};
        }
      }
    }
    watch.tick();
  }
}

void Scenarios::steer(Index t, const Guide& guide, Run& run) {
  const Index window = problem_.dynamics.window(), n = layout_.states;
  for (Index j = 0; j < n; ++j) {
    run.path(t, j) = j < window ? state_[j][0] : previous()[problem_.chosen[j - window]][0];
  }
  for (Index a = 0; a < layout_.inputs && guide.gains.size() > 0; ++a) {
    run.drives(t, problem_.chosen[a]) -=
        guide.gains.row(t).segment(a * n, n).dot(run.path.row(t) - guide.path.row(t));
  }
}

// Gives the nominal model an input within the hard bounds, to the last bit, by its drive.
void Scenarios::bound_inputs(const Start& start, Index t, Drives mode, Run& run) {
  const auto limits = start.limits.row(t);
  run.inputs.row(t) = run.drives.row(t);
  for (Index k = 0; k < layout_.inputs; ++k) {
    const Index a = problem_.chosen[k], rate = layout_.inputs + k;
    const double correction = gain_.dot(a, values_.data())[0], before = previous()[a][0];
    double u = run.drives(t, a) - (mode == Drives::kAsInputs ? 0 : correction);
    if (mode != Drives::kFree) {
      if (rate < layout_.hard) {
        u = std::fmin(std::fmax(u, before - limits[2 * rate]), before + limits[2 * rate + 1]);
      }
      u = std::fmin(std::fmax(u, -limits[2 * k]), limits[2 * k + 1]);
    }
    run.inputs(t, a) = u;
    run.drives(t, a) = u + correction;
  }
}

void Scenarios::run_block(const Start& start, Index b, Drives mode, const Guide& guide, Run& run) {
  const Dynamics& dynamics = problem_.dynamics;
  const Index m = dynamics.drives, window = dynamics.window();
  Pack *u = input(), *before = previous(), *readings = run.readings.block(b);
  for (Index j = 0; j < window; ++j) state_[j] = Pack{} + start.state[j];
  for (Index a = 0; a < m; ++a) before[a] = Pack{} + start.previous[a];
  for (Index t = 0;; ++t) {
    const bool last = t == layout_.horizon;
    dynamics.lift(state_.data(), values_.data());
    if (!layout_.invariant) std::ranges::copy(state_, run.states.block(b) + t * window);
    if (b == 0 && !last && !layout_.invariant) steer(t, guide, run);
    if (b == 0 && !last) bound_inputs(start, t, mode, run);
    for (Index a = 0; a < m && !last; ++a) u[a] = run.drives(t, a) - gain_.dot(a, values_.data());

    const SparseRows& rows = last ? last_ : inner_;
    for (Index i = 0, at = layout_.signals_at(t); i < rows.rows(); ++i) {
      run.signals.block(b)[at + i] = rows.dot(i, values_.data()) - start.aims[at + i];
    }
    if (problem_.caution > 0 && t > 0) {
      const Pack excess = problem_.caution * (leverage() - start.leverage);
      run.signals.block(b)[layout_.signals_at(t) + rows.rows() - 1] = excess > 0 ? excess : Pack{};
    }
    for (Index i = 0; i < decoder_.rows(); ++i) {
      *readings++ = decoder_.dot(i, values_.data()) + start.bias[i];
    }
    if (last) break;

    dynamics.step(thetas_.block(b), values_.data(), u, state_.data());
    for (Index i = 0; i < start.disturbances.length(); ++i) {
      state_[i] += start.disturbances.block(b)[i];
    }
    for (Index i = 0; i < dynamics.fresh && !layout_.invariant; ++i) {
      const Pack low = Pack{} + start.lowest[i], high = Pack{} + start.highest[i];
      state_[i] = state_[i] > high ? high : state_[i] < low ? low : state_[i];
    }
    std::copy_n(u, m, before);
  }
  std::fill_n(run.signals.block(b) + layout_.bounded, problem_.state_terms, Pack{});
}

Run Scenarios::run(const Start& start, Matrix drives, Drives mode, Watch& watch,
                   const Guide& guide) {
  const Index stages = layout_.horizon + 1;
  Run run{std::move(drives),
          Matrix(layout_.horizon, problem_.dynamics.drives),
          Lanes::unset(lanes(), layout_.all_signals()),
          Lanes::unset(lanes(), stages * decoder_.rows()),
          Lanes(lanes(), layout_.invariant ? 0 : stages * problem_.dynamics.window()),
          Matrix(layout_.invariant ? 0 : layout_.horizon, layout_.states)};
  for (Index b = 0; b < thetas_.blocks(); ++b) {
    run_block(start, b, mode, guide, run);
    watch.tick();
  }
  return run;
}

Matrix Scenarios::step_all(const Vector& state, const Vector& u) {
  const Dynamics& dynamics = problem_.dynamics;
  for (Index j = 0; j < state.size(); ++j) state_[j] = Pack{} + state[j];
  for (Index a = 0; a < u.size(); ++a) input()[a] = Pack{} + u[a];
  dynamics.lift(state_.data(), values_.data());
  Matrix next(lanes(), dynamics.fresh);
  for (Index s = 0; s < lanes(); ++s) {
    if (s % kLanes == 0) {
      dynamics.step(thetas_.block(s / kLanes), values_.data(), input(), state_.data());
    }
    for (Index i = 0; i < dynamics.fresh; ++i) next(s, i) = state_[i][s % kLanes];
  }
  return next;
}

}  // namespace koopset::mpc
