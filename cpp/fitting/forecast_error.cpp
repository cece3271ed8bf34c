#include "fitting/forecast_error.hpp"

#include <algorithm>
#include <cmath>
#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "fitting/normal_equations.hpp"

namespace koopset {
namespace {

using Derivatives = ForecastError::Derivatives;

constexpr Index kGramRows = 32;       // rows of J that are summed at once, while they are in cache
constexpr double kDifference = 1e-5;  // of outside code's central differences, in standard units

// A tap on the state, through which one step's error reaches later ones.
struct StateTap {
  Index tap, lag;
  Index back;  // how many entries before the next state it lies, in a series of states
};

// The newest rows of J for one lane's forecasts. The error rides in a last column.
struct Sensitivities {
  Matrix rows;
  Index memory;       // the rows that later steps depend on, which lead
  Index waiting = 0;  // those after them that are not summed yet

  void flush(Matrix& gram, Index columns) {
    if (waiting == 0) return;
    add_gram(gram, &rows(memory, 0), waiting, columns);
    std::copy_n(&rows(waiting, 0), memory * rows.cols(), rows.data());
    waiting = 0;
  }
};

// The workspace of one thread. It runs forecasts side by side, one SIMD lane each.
class Forecaster {
 public:
  Forecaster(const ForecastError& job, const Matrix& coefficients, double limit, Derivatives wanted)
      : job_(job),
        regressors_(job.regressors),
        coefficients_(coefficients),
        limit_(limit),
        wanted_(wanted),
        states_(job.states),
        width_(job.log.cols()),
        depth_(regressors_.depth()),
        path_((depth_ + job.lengths.maxCoeff() + 1) * width_),
        errors_(job.lengths.maxCoeff() * states_),
        values_(std::max(regressors_.program.values(), std::ranges::max(regressors_.terms) + 1)),
        slopes_(values_.size()) {
    Index memory = 0;
    for (Index k = 0; k < std::ssize(regressors_.taps); ++k) {
      const auto [lag, column] = regressors_.taps[k];
      if (column >= states_) continue;
      feedback_.push_back({k, lag, (lag + 1) * states_ - column});
      memory = std::max(memory, (lag + 1) * states_);
    }
    std::ranges::sort(feedback_, {}, [](const StateTap& s) { return std::pair(s.lag, s.tap); });
    if (regressors_.outside) differences_.resize(feedback_.size() * regressors_.terms.size());
    if (wanted == Derivatives::kGaussNewton) {
      const Index stride = gram_stride(coefficients.size() + 1);
      jacobians_.assign(kLanes, {Matrix::Zero(2 * memory + kGramRows + states_, stride), memory});
    }
  }

  // Takes the forecasts from `first` on, as many as there are lanes. Returns the longest's length.
  Index load(Index first) {
    const Index count = std::min<Index>(kLanes, job_.starts.size() - first);
    steps_ = job_.lengths.segment(first, count).maxCoeff();
    std::fill_n(path_.begin(), (depth_ + steps_ + 1) * width_, Pack{});
    lengths_ = Pack{};
    for (Index lane = 0; lane < count; ++lane) {
      const Index length = job_.lengths[first + lane];
      const double* from = job_.log.row(job_.starts[first + lane] - depth_).data();
      for (Index k = 0; k < (depth_ + length + 1) * width_; ++k) path_[k][lane] = from[k];
      lengths_[lane] = static_cast<double>(length);
    }
    ends_ = lengths_;
    if (wanted_ == Derivatives::kGradient) partial_.assign(coefficients_.size(), Pack{});
    return steps_;
  }

  // Before a step in either direction, this gives the terms their values, or else `take_terms`.
  void evaluate(Index step) {
    regressors_.evaluate(&path_[(depth_ + step) * width_], width_, values_.data());
  }

  // Appends the taps of each running lane, and for `differences` those with each state's nudged.
  void give_taps(Index step, bool differences, std::vector<double>& out) const {
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!running(step, lane)) continue;
      for (Index row = 0; row <= 2 * std::ssize(feedback_) * differences; ++row) {
        const auto first = std::ssize(out);
        for (const auto [lag, column] : regressors_.taps) {
          out.push_back(path_[(depth_ + step - lag) * width_ + column][lane]);
        }
        if (row > 0)
          out[first + feedback_[(row - 1) / 2].tap] += row % 2 ? kDifference : -kDifference;
      }
    }
  }

  // Reads the terms of those rows, and moves `next` past them.
  void take_terms(Index step, bool differences, const double*& next) {
    const Index terms = std::ssize(regressors_.terms);
    for (int lane = 0; lane < kLanes; ++lane) {
      for (const Index term : regressors_.terms)
        values_[term][lane] = running(step, lane) ? *next++ : 0;
      if (!differences || !running(step, lane)) continue;
      for (Index j = 0; j < std::ssize(feedback_); ++j, next += 2 * terms) {
        for (Index k = 0; k < terms; ++k) {
          const double slope = (next[k] - next[terms + k]) / (2 * kDifference);
          differences_[j * terms + k][lane] = std::isfinite(slope) ? slope : 0;
        }
      }
    }
  }

  void step_forward(Index step, ForecastError::Sums& sums) {
    if (step >= steps_) return;
    const Pack squares = advance(step);
    for (int lane = 0; lane < kLanes; ++lane) sums.squares[step] += squares[lane];
    if (wanted_ == Derivatives::kGaussNewton) propagate(step, sums.gram);
  }

  // The adjoint: each error gathers what it does to the later ones.
  void step_back(Index step, Vector& gradient) {
    if (step >= steps_) return;
    std::ranges::fill(slopes_, Pack{});
    for (Index i = 0, k = 0; i < states_; ++i) {
      const Pack error = errors_[step * states_ + i];
      for (const Index term : regressors_.terms) {
        partial_[k] += error * values_[term];
        slopes_[term] += error * coefficients_.data()[k++];
      }
    }
    pull_back();
    for (const StateTap& source : feedback_) {
      if (source.lag < step) errors_[step * states_ - source.back] += slopes_[source.tap];
    }
    for (Index k = 0; step == 0 && k < gradient.size(); ++k) {
      for (int lane = 0; lane < kLanes; ++lane) gradient[k] += partial_[k][lane];
    }
  }

  void flush(Matrix& gram) {
    for (Sensitivities& jacobian : jacobians_) jacobian.flush(gram, coefficients_.size() + 1);
  }

  // How many forecasts may share a call of outside code: its arrays should stay in cache, and
  // the workspaces of all should take little memory.
  Index most_together() const {
    const Index jacobian = jacobians_.empty() ? 0 : jacobians_[0].rows.size();
    const Index workspace = 2 * std::ssize(path_) + coefficients_.size() + jacobian;
    const Index exchanged = std::ssize(wanted_ == Derivatives::kNone ? values_ : differences_);
    return std::min((Index{1} << 22) / workspace, (Index{1} << 14) / exchanged);
  }

 private:
  bool running(Index step, int lane) const { return static_cast<double>(step) < ends_[lane]; }

  // From the slopes in the terms to those in the taps.
  void pull_back() {
    if (!regressors_.outside) return regressors_.program.pull_back(values_.data(), slopes_.data());
    const Pack* difference = differences_.data();
    for (const StateTap& source : feedback_) {
      for (const Index term : regressors_.terms)
        slopes_[source.tap] += slopes_[term] * *difference++;
    }
  }

  Pack predict(Index state) const {
    const Index* term = regressors_.terms.data();
    Pack sum[4] = {};  // four chains hide the latency of an addition
    Index k = 0;
    for (; k + 4 <= coefficients_.cols(); k += 4) {
#pragma GCC unroll 4
      for (Index j = 0; j < 4; ++j) sum[j] += coefficients_(state, k + j) * values_[term[k + j]];
    }
    for (; k < coefficients_.cols(); ++k) sum[0] += coefficients_(state, k) * values_[term[k]];
    return (sum[0] + sum[1]) + (sum[2] + sum[3]);
  }

  // Returns |r|². A lane that has ended has no error, and so stays on the log.
  Pack advance(Index step) {
    Pack* next = &path_[(depth_ + step + 1) * width_];
    Pack* error = &errors_[step * states_];
    const Pack now = static_cast<double>(step) - Pack{};
    Pack squares{};
    for (Index i = 0; i < states_; ++i) {
      error[i] = predict(i) - next[i];
      squares += error[i] * error[i];
    }
    const Pack most = limit_ * limit_ - Pack{};
    ends_ = ((squares < most) | (ends_ < now)) ? ends_ : now;
    for (Index i = 0; i < states_; ++i) {
      error[i] = now < ends_ ? error[i] : Pack{};
      next[i] += error[i];
    }
    return now < ends_ ? squares : now < lengths_ ? most : Pack{};
  }

  // Forward sensitivities: J⁺ = Σ (∂x⁺/∂tap) J_tap + ∂x⁺/∂Θ.
  void propagate(Index step, Matrix& gram) {
    for (Index i = 0; i < states_; ++i) {
      std::ranges::fill(slopes_, Pack{});
      const double* coefficient = &coefficients_(i, 0);
      for (const Index term : regressors_.terms) slopes_[term] += *coefficient++;
      pull_back();
      for (int lane = 0; lane < kLanes; ++lane) {
        if (running(step, lane)) append(step, i, lane, gram);
      }
    }
  }

  void append(Index step, Index state, int lane, Matrix& gram) {
    using Stored = Register<kLanes>::Stored;
    Sensitivities& jacobian = jacobians_[lane];
    const Index stride = jacobian.rows.cols();
    double* row = &jacobian.rows(jacobian.memory + jacobian.waiting++, 0);
    for (Index j = 0; j < stride; j += kGramBlock) {
      Pack sum[4] = {};
      for (const StateTap& source : feedback_) {
        if (source.lag >= step) break;  // the start is measured, and does not depend on Θ
        const double slope = slopes_[source.tap][lane];
        const double* earlier = row - (source.back + state) * stride + j;
#pragma GCC unroll 4
        for (Index k = 0; k < 4; ++k) {
          sum[k] += slope * reinterpret_cast<const Stored*>(earlier)[k].lanes;
        }
      }
#pragma GCC unroll 4
      for (Index k = 0; k < 4; ++k) reinterpret_cast<Stored*>(row + j)[k].lanes = sum[k];
    }
    double* own = row + state * coefficients_.cols();
    for (const Index term : regressors_.terms) *own++ += values_[term][lane];
    row[coefficients_.size()] = errors_[step * states_ + state][lane];
    if (state == states_ - 1 && jacobian.waiting >= jacobian.memory + kGramRows) {
      jacobian.flush(gram, coefficients_.size() + 1);
    }
  }

  const ForecastError& job_;
  const Regressors& regressors_;
  const Matrix& coefficients_;
  double limit_;
  Derivatives wanted_;
  Index states_, width_, depth_;
  std::vector<StateTap> feedback_;
  std::vector<Sensitivities> jacobians_;
  std::vector<Pack> path_, errors_, values_, slopes_, partial_;
  std::vector<Pack> differences_;  // of outside code's terms, in each tap on the state
  Index steps_ = 0;                // of the longest lane
  Pack lengths_{}, ends_{};        // a forecast that diverges ends before its length
};

// Runs forecasters in step, so that they share each call of outside code. A program needs only one.
class Team {
 public:
  Team(const ForecastError& job, const Matrix& coefficients, double limit, Derivatives wanted)
      : job_(job), wanted_(wanted) {
    members_.emplace_back(job, coefficients, limit, wanted);
    if (!job.regressors.outside) return;
    const Index forecasts = std::min(members_[0].most_together(), job.starts.size());
    while (width() < forecasts) members_.emplace_back(job, coefficients, limit, wanted);
  }

  Index width() const { return std::ssize(members_) * kLanes; }

  // Adds `width` forecasts, from `first` on.
  void add(Index first, ForecastError::Sums& sums) {
    const Index busy = std::min(width(), job_.starts.size() - first + kLanes - 1) / kLanes;
    const std::span members(members_.data(), busy);
    Index steps = 0;
    for (Index k = 0; k < busy; ++k) steps = std::max(steps, members[k].load(first + k * kLanes));
    for (Index step = 0; step < steps; ++step) {
      if (step % 64 == 0) checkpoint();
      evaluate(members, step, wanted_ == Derivatives::kGaussNewton);
      for (Forecaster& member : members) member.step_forward(step, sums);
    }
    for (Index step = steps - 1; step >= 0 && wanted_ == Derivatives::kGradient; --step) {
      evaluate(members, step, true);
      for (Forecaster& member : members) member.step_back(step, sums.gradient);
    }
  }

  void flush(Matrix& gram) {
    for (Forecaster& member : members_) member.flush(gram);
  }

 private:
  void evaluate(std::span<Forecaster> members, Index step, bool differences) {
    if (!job_.regressors.outside) return members[0].evaluate(step);
    taps_.clear();
    for (const Forecaster& member : members) member.give_taps(step, differences, taps_);
    const Index count = std::ssize(job_.regressors.taps);
    const Matrix taps = Matrix::ConstMapType(taps_.data(), std::ssize(taps_) / count, count);
    const Matrix terms = taps_.empty() ? Matrix() : job_.regressors.outside(taps);
    const double* next = terms.data();
    for (Forecaster& member : members) member.take_terms(step, differences, next);
  }

  const ForecastError& job_;
  Derivatives wanted_;
  std::vector<Forecaster> members_;
  std::vector<double> taps_;
};

Matrix mirrored(const Matrix& upper, Index size) {
  Matrix full(size, size);
  for (Index i = 0; i < size; ++i) {
    for (Index j = i; j < size; ++j) full(i, j) = full(j, i) = upper(i, j);
  }
  return full;
}

}  // namespace

ForecastError::Sums ForecastError::sums(const Matrix& coefficients, double limit,
                                        Derivatives wanted, const ThreadPool& pool) const {
  const Index size = coefficients.size();
  const Index stride = wanted == Derivatives::kGaussNewton ? gram_stride(size + 1) : 0;
  const Sums zero{Vector::Zero(lengths.maxCoeff()), Vector::Zero(size),
                  Matrix::Zero(stride, stride)};
  // The problem alone decides the groups, and each has sums of its own.
  const Index affordable =
      regressors.outside ? 1 : (Index{1} << 21) / (stride * stride + size + zero.squares.size());
  const Index groups =
      std::clamp<Index>(std::min(lengths.sum() / 4096, affordable), 1,
                        std::min<Index>((starts.size() + kLanes - 1) / kLanes, 64));
  std::vector<Sums> parts(groups, zero);
  pool.run(groups, [&]() -> Task {
    return [&, own = std::make_shared<Team>(*this, coefficients, limit, wanted)](Index k) {
      for (Index first = k * kLanes; first < starts.size(); first += groups * own->width()) {
        own->add(first, parts[k]);
      }
      own->flush(parts[k].gram);
    };
  });
  Sums total = zero;
  for (const Sums& part : parts) {
    total.squares += part.squares;
    total.gradient += part.gradient;
    total.gram += part.gram;
  }
  if (stride > 0) {
    total.gradient = total.gram.col(size).head(size);
    total.gram = mirrored(total.gram, size);
  }
  return total;
}

Matrix ForecastError::moments() const {
  const Index terms = std::ssize(regressors.terms);
  const Index stride = gram_stride(terms + states);
  Matrix gram = Matrix::Zero(stride, stride);
  Matrix rows = Matrix::Zero(kGramRows, stride);
  Vector values(regressors.program.values());
  Index waiting = 0;
  for (Index window = 0; window < starts.size(); ++window) {
    for (Index now = starts[window]; now < starts[window] + lengths[window]; ++now) {
      regressors.evaluate(log.row(now).data(), log.cols(), values.data());
      for (Index k = 0; k < terms; ++k) rows(waiting, k) = values[regressors.terms[k]];
      rows.row(waiting).segment(terms, states) = log.row(now + 1).head(states);
      waiting = (waiting + 1) % kGramRows;
      if (waiting == 0) add_gram(gram, rows.data(), kGramRows, terms + states);
    }
  }
  add_gram(gram, rows.data(), waiting, terms + states);
  return mirrored(gram, terms + states);
}

}  // namespace koopset
