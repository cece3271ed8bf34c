#include "identify/prediction_error.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "fitting/normal_equations.hpp"

namespace koopset::identify {
namespace {

// Segments are summed in this many groups, so that the order is the same on any number of threads.
constexpr Index kGroups = 8;
constexpr Index kBlockSteps = 32;      // whose rows enter JᵀJ in one product
constexpr double kForgotten = 1e-6;    // a derivative in the initial state that no longer counts
constexpr double kSettledGain = 1e-3;  // in |W e|², from a further step on a nonlinear start
constexpr int kMostStartSteps = 4;
constexpr int kMostProjections = 4;
constexpr double kInsideLimit = 1e-7;  // how far within a limit on a radius a projection aims

// Σ [J r]ᵀ [J r] over a segment, in the lower triangle, where J is W ∂ŷ and r is W e.
class NormalSums {
 public:
  NormalSums(Index width, Index outputs)
      : outputs_(outputs),
        block_(padded_matrix(kBlockSteps * outputs, width)),
        sums_(padded_matrix(width, width)),
        square_(width, width, block_.rows(), Product::Left::kTransposed, Product::Part::kLower) {}

  // Over the rows from `first` to `end`, or until `done()`. step(t, rows) writes those of row t.
  Matrix& over(Index first, Index end, const auto& step, const auto& done) {
    sums_.setZero();
    for (; first < end; first += kBlockSteps) {
      checkpoint();
      const Index steps = std::min(kBlockSteps, end - first);
      for (Index k = 0; k < steps; ++k) step(first + k, &block_(k * outputs_, 0));
      block_.bottomRows((kBlockSteps - steps) * outputs_).setZero();
      square_.add(sums_, block_, block_);
      if (done()) break;
    }
    return sums_;
  }

 private:
  Index outputs_;
  Matrix block_, sums_;
  Product square_;
};

// Adds the ridge on the initial state to the sums, and gives their leading block.
Matrix start_block(Matrix& sums, const Vector& start, double ridge, Index last) {
  const Index states = start.size();
  for (Index i = 0; i < states; ++i) {
    sums(i, i) += ridge;
    sums(last, i) -= ridge * start[i];
    sums(last, last) += ridge * start[i] * start[i];
  }
  return sums.topLeftCorner(states, states);
}

// Fits the initial state of a segment by Gauss–Newton steps. A linear model needs just one.
class StartFitter {
 public:
  StartFitter(const Sizes& sizes, const Matrix& theta, const Matrix& whitener, const Matrix& filter)
      : sizes_(sizes),
        predictor_(sizes, theta, whitener, none_),
        sums_(predictor_.width(), sizes.outputs),
        filter_(padded_matrix(sizes.states + 1, sizes.states + 1)),
        first_sight_(padded_matrix(sizes.outputs, sizes.states + 1)),
        onward_(sizes.outputs, sizes.states + 1, sizes.states + 1) {
    filter_.topLeftCorner(sizes.states, sizes.states) = filter;
    for (Index i = 0; i < sizes.outputs; ++i) {
      for (Index k = 0; k < sizes.outputs; ++k) {
        first_sight_.row(i).head(sizes.states) +=
            whitener(i, k) * theta.row(sizes.states + k).head(sizes.states);
      }
    }
  }

  Vector operator()(const Segments& log, Index segment) {
    const Index states = sizes_.states;
    const Index first = log.starts[segment];
    Index end = first + log.lengths[segment];
    while (end > first && log.readings.row(end - 1).array().isNaN().all()) --end;
    const bool steady = sizes_.units == 0 && !log.readings.middleRows(first, end - first).hasNaN();
    Vector start = Vector::Zero(states);
    for (int round = 0; round < (sizes_.units > 0 ? kMostStartSteps : 1); ++round) {
      predictor_.restart(start);
      Matrix& sums = steady ? steady_sums(log, first, end) : general_sums(log, first, end);
      const Matrix gram = start_block(sums, start, log.start_ridge, states);
      Matrix step = sums.block(states, 0, 1, states);
      solve_normal(gram, step);
      double gain = 0;
      for (Index i = 0; i < states; ++i) {
        start[i] += step(0, i);
        gain += step(0, i) * sums(states, i);
      }
      if (gain < kSettledGain) break;
    }
    return start;
  }

  // Restarted at the fitted state, for a run without derivatives.
  Predictor& started(const Segments& log, Index segment) {
    predictor_.restart((*this)(log, segment));
    return predictor_;
  }

 private:
  Matrix& general_sums(const Segments& log, Index first, Index end) {
    const auto step = [&](Index t, double* rows) {
      predictor_.step(log.inputs.row(t).data(), log.readings.row(t).data(), rows);
    };
    return sums_.over(first, end, step, [&] { return predictor_.memory() < kForgotten; });
  }

  // A linear filter that misses no reading sees its start through W C (A − L C)ᵗ. Stepping those
  // few rows costs far less than stepping the derivative of the whole state.
  Matrix& steady_sums(const Segments& log, Index first, Index end) {
    Matrix sight = first_sight_;
    const auto step = [&](Index t, double* rows) {
      predictor_.step(log.inputs.row(t).data(), log.readings.row(t).data());
      std::copy_n(sight.data(), sight.size(), rows);
      onward_(sight.data(), rows, filter_.data(), false);
      for (Index k = 0; k < sizes_.outputs; ++k) {
        rows[k * sight.cols() + sizes_.states] = predictor_.white_errors()[k];
      }
    };
    const double faint = kForgotten * kForgotten * first_sight_.squaredNorm();
    return sums_.over(first, end, step, [&] { return sight.squaredNorm() < faint; });
  }

  Sizes sizes_;
  std::vector<Entry> none_;
  Predictor predictor_;
  NormalSums sums_;
  Matrix filter_, first_sight_;  // A − L C and W C, with a column to spare for W e
  Product onward_;
};

// Adds to `total` what is left of `sums` once the initial state is solved for.
void add_without_start(Matrix& total, Matrix& sums, const Vector& start, double ridge) {
  const Index states = start.size();
  const Index rest = total.rows();
  const Matrix gram = start_block(sums, start, ridge, states + rest - 1);
  Matrix solved = sums.block(states, 0, rest, states);
  solve_normal(gram, solved);
  for (Index i = 0; i < rest; ++i) {
    const double* row = &sums(states + i, 0);
    for (Index j = 0; j <= i; ++j) {
      total(i, j) += row[states + j] - std::inner_product(row, row + states, &solved(j, 0), 0.0);
    }
  }
}

}  // namespace

PredictionError::PredictionError(const Sizes& sizes, const Segments& segments, Matrix theta,
                                 const Matrix& ridge, Matrix whitener, RadiusLimits limits,
                                 ThreadPool pool)
    : sizes_(sizes),
      segments_(segments),
      theta_(std::move(theta)),
      whitener_(std::move(whitener)),
      limits_(limits),
      pool_(std::move(pool)),
      groups_(std::min(kGroups, segments.starts.size())),
      spectrum_(sizes.states) {
  for (Index i = 0; i < ridge.rows(); ++i) {
    for (Index j = 0; j < ridge.cols(); ++j) {
      if (std::isnan(ridge(i, j))) continue;
      entries_.push_back({i, j});
      ridge_.push_back(ridge(i, j));
    }
  }
}

Vector PredictionError::unknowns() const {
  Vector values(entries_.size());
  for (Index k = 0; const auto& [row, column] : entries_) values[k++] = theta_(row, column);
  return values;
}

const Matrix& PredictionError::with(const Vector& unknowns) {
  for (Index k = 0; const auto& [row, column] : entries_) theta_(row, column) = unknowns[k++];
  return theta_;
}

// Calls visit(group, its first segment, the one after its last).
template <class Visit>
void PredictionError::each_group(const Visit& visit) const {
  const Index count = segments_.starts.size();
  pool_.run(groups_, [&] {
    return
        [&](Index group) { visit(group, group * count / groups_, (group + 1) * count / groups_); };
  });
}

double PredictionError::penalty(const Vector& unknowns) const {
  double sum = 0;
  for (Index k = 0; k < unknowns.size(); ++k) sum += ridge_[k] * unknowns[k] * unknowns[k];
  return sum;
}

double PredictionError::value(const Vector& unknowns) {
  with(unknowns);
  for (const bool filter : {true, false}) {
    const double limit = filter ? limits_.filter : limits_.plant;
    if (limit < kInfinity && !(spectrum_.radius(transition(filter)) <= limit)) return kInfinity;
  }
  std::vector<double> squares(groups_);
  each_group([&](Index group, Index first, Index end) {
    StartFitter fitter(sizes_, theta_, whitener_, transition(true));
    double sum = 0;
    for (Index segment = first; segment < end; ++segment) {
      Predictor& predictor = fitter.started(segments_, segment);
      const double* start = predictor.state();
      sum += segments_.start_ridge * std::inner_product(start, start + sizes_.states, start, 0.0);
      for (Index k = 0, t = segments_.starts[segment]; k < segments_.lengths[segment]; ++k, ++t) {
        sum += predictor.step(segments_.inputs.row(t).data(), segments_.readings.row(t).data());
      }
    }
    squares[group] = sum;
  });
  const double sum = std::accumulate(squares.begin(), squares.end(), penalty(unknowns));
  return std::isnan(sum) ? kInfinity : sum;
}

LeastSquares::Model PredictionError::linearise(const Vector& unknowns) {
  with(unknowns);
  const Index count = unknowns.size();
  std::vector<Matrix> totals(groups_, Matrix::Zero(count + 1, count + 1));
  std::vector<double> squares(groups_);
  each_group([&](Index group, Index first, Index end) {
    StartFitter fitter(sizes_, theta_, whitener_, transition(true));
    Predictor predictor(sizes_, theta_, whitener_, entries_);
    NormalSums normal(predictor.width(), sizes_.outputs);
    const auto step = [&](Index t, double* rows) {
      predictor.step(segments_.inputs.row(t).data(), segments_.readings.row(t).data(), rows);
    };
    for (Index segment = first; segment < end; ++segment) {
      const Vector start = fitter(segments_, segment);
      predictor.restart(start);
      const Index row = segments_.starts[segment];
      Matrix& sums = normal.over(row, row + segments_.lengths[segment], step, [] { return false; });
      add_without_start(totals[group], sums, start, segments_.start_ridge);
      squares[group] += sums(predictor.width() - 1, predictor.width() - 1);
    }
  });
  Matrix& total = totals[0];
  for (Index group = 1; group < groups_; ++group) total += totals[group];

  Model model{std::accumulate(squares.begin(), squares.end(), penalty(unknowns)), Vector(count),
              Matrix(count, count), Matrix()};
  for (Index i = 0; i < count; ++i) {
    for (Index j = 0; j <= i; ++j) model.gram(i, j) = model.gram(j, i) = total(i, j);
    model.gram(i, i) = std::max(total(i, i), 0.0) + ridge_[i];
    model.gradient[i] = ridge_[i] * unknowns[i] - total(count, i);  // r falls as ŷ rises
  }
  // Levenberg's damping suits units, whose coefficients have no effect while others are still 0.
  if (sizes_.units > 0) model.metric = Matrix::Identity(count, count);
  return model;
}

// A − L C for the filter, or else A.
Matrix PredictionError::transition(bool filter) const {
  const Index states = sizes_.states;
  Matrix a = theta_.topLeftCorner(states, states);
  for (Index k = 0; filter && k < sizes_.outputs; ++k) {
    for (Index i = 0; i < states; ++i) {
      const double gain = theta_(i, sizes_.first_error() + k);
      for (Index j = 0; j < states; ++j) a(i, j) -= gain * theta_(states + k, j);
    }
  }
  return a;
}

// In the unknowns. It is zero where the radius has none.
Vector PredictionError::radius_gradient(bool filter) {
  const Index states = sizes_.states;
  Matrix slope(states, states);
  Matrix by_entry = Matrix::Zero(theta_.rows(), theta_.cols());
  if (spectrum_.gradient(transition(filter), slope)) {
    for (Index i = 0; i < states; ++i) {
      for (Index j = 0; j < states; ++j) {
        by_entry(i, j) = slope(i, j);
        for (Index k = 0; filter && k < sizes_.outputs; ++k) {
          by_entry(i, sizes_.first_error() + k) -= slope(i, j) * theta_(states + k, j);
          by_entry(states + k, j) -= slope(i, j) * theta_(i, sizes_.first_error() + k);
        }
      }
    }
  }
  Vector gradient(entries_.size());
  for (Index k = 0; const auto& [row, column] : entries_) gradient[k++] = by_entry(row, column);
  return gradient;
}

// The best filter often lies on the edge of stability, as for an integrator that no noise drives.
// Newton steps on the radius let the search slide along that edge, where it would else stall.
void PredictionError::project(Vector& trial, const Matrix& metric) {
  for (int round = 0; round < kMostProjections; ++round) {
    with(trial);
    const auto excess = [&](bool filter, double limit) {
      return limit < kInfinity ? spectrum_.radius(transition(filter)) - limit : -1;
    };
    const double of_filter = excess(true, limits_.filter);
    const double of_plant = excess(false, limits_.plant);
    const double worst = std::max(of_filter, of_plant);
    if (!(worst > 0)) return;
    const Vector gradient = radius_gradient(of_filter > of_plant);
    Matrix move = gradient.transpose();
    solve_normal(metric, move);
    const double slope = move.row(0).dot(gradient);
    if (!(slope > 0)) return;
    // Each round aims farther inside, since the radius is curved.
    trial -= move.row(0).transpose() * ((worst * (1 + 0.1 * round * round) + kInsideLimit) / slope);
  }
}

Matrix PredictionError::filtered() const {
  std::vector<Index> firsts(segments_.lengths.size() + 1);
  std::partial_sum(segments_.lengths.begin(), segments_.lengths.end(), firsts.begin() + 1);
  Matrix rows(firsts.back(), sizes_.outputs + sizes_.states);
  each_group([&](Index /*group*/, Index first, Index end) {
    StartFitter fitter(sizes_, theta_, whitener_, transition(true));
    for (Index segment = first; segment < end; ++segment) {
      Predictor& predictor = fitter.started(segments_, segment);
      for (Index k = 0, t = segments_.starts[segment]; k < segments_.lengths[segment]; ++k, ++t) {
        double* row = &rows(firsts[segment] + k, 0);
        std::copy_n(predictor.state(), sizes_.states, row + sizes_.outputs);
        predictor.step(segments_.inputs.row(t).data(), segments_.readings.row(t).data());
        std::copy_n(predictor.prediction().data(), sizes_.outputs, row);
      }
    }
  });
  return rows;
}

}  // namespace koopset::identify
