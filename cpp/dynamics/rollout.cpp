#include "dynamics/rollout.hpp"

#include <algorithm>
#include <cmath>
#include <memory>
#include <vector>

#include "linalg/tile.hpp"

namespace koopset {
namespace {

constexpr Index kChunk = 32;          // runs whose sums stay in registers
constexpr Index kOutsideRuns = 1024;  // that share a call of outside code
constexpr double kFinite = 1e300;     // the limit of a fresh entry that is no output

// Advances a block of runs side by side, one SIMD lane each.
class Block {
 public:
  Block(const Rollout& job, Index width)
      : job_(job),
        dynamics_(job.dynamics),
        states_(dynamics_.fresh),
        rows_(Matrix::Ones(
            std::max(dynamics_.program.values(), std::ranges::max(dynamics_.terms) + 1), width)),
        coefficients_(width / kChunk * job.models.cols(), kChunk),
        next_(states_, width),
        drives_(dynamics_.drives, width),
        series_(width),
        limits_(Vector::Constant(states_, kFinite)),
        poison_(width) {
    for (const Index row : dynamics_.terms) terms_.push_back(&rows_(row, 0));
    for (Index k = 0; k < dynamics_.drives && !job.outside; ++k) terms_.push_back(&drives_(k, 0));
    for (Index k = 0; k < job.limits.size(); ++k) {
      if (dynamics_.outputs[k] < states_) {
        limits_[dynamics_.outputs[k]] = job.limits[k];
      } else {
        computed_.push_back(k);
      }
    }
  }

  void run(Index first, Index count, double* out) {
    load(first, count);
    for (Index step = 0, due = job_.steps % job_.stride;; ++step) {
      if (step < job_.steps) drive(step);
      if (step < job_.steps || !computed_.empty()) lift();
      if (step == due) {
        write(count, out);
        out += job_.limits.size();
        due += job_.stride;
      }
      if (step == job_.steps) break;
      checkpoint();
      predict();
      if (job_.noise.size() > 0) disturb(step, first, count);
      shift();
    }
  }

 private:
  using Chunk = Eigen::Array<double, 1, kChunk>;

  Index model_of(Index run) const { return run / job_.starts.rows(); }

  void load(Index first, Index count) {
    const Index entries = job_.models.cols();
    for (Index lane = 0; lane < rows_.cols(); ++lane) {
      const Index run = first + std::min(lane, count - 1);
      rows_.col(lane).head(job_.starts.cols()) = job_.starts.row(run % job_.starts.rows());
      series_[lane] = run % job_.inputs.rows() * job_.inputs.cols();
      coefficients_.col(lane % kChunk).segment(lane / kChunk * entries, entries) =
          job_.models.row(model_of(run));
    }
    poison_.setZero();
  }

  void lift() {
    if (job_.outside) {
      job_.outside(rows_, drives_);
    } else {
      dynamics_.program.evaluate<kChunk / kLanes>(reinterpret_cast<Pack*>(rows_.data()));
    }
    for (const Index k : computed_) watch(&rows_(dynamics_.outputs[k], 0), job_.limits[k]);
  }

  void watch(const double* __restrict row, double limit) {
    double* __restrict poison = poison_.data();
    for (Index k = 0, width = poison_.size(); k < width; ++k) {
      poison[k] = std::abs(row[k]) <= limit ? poison[k] : kNaN;
    }
  }

  void drive(Index step) {
    for (Index k = 0; k < dynamics_.drives; ++k) {
      const double* __restrict inputs = job_.inputs.data() + step * dynamics_.drives + k;
      double* __restrict row = &drives_(k, 0);
      const Index* __restrict series = series_.data();
      for (Index lane = 0, width = series_.size(); lane < width; ++lane) {
        row[lane] = inputs[series[lane]];
      }
    }
  }

  void predict() {
    const double* __restrict coefficient = coefficients_.data();
    for (Index lane = 0; lane < rows_.cols(); lane += kChunk) {
      for (Index state = 0; state < states_; ++state) {
        Chunk sum = Chunk::Zero();
        for (const double* term : terms_) {
          sum += Chunk::ConstMapType(coefficient) * Chunk::ConstMapType(term + lane);
          coefficient += kChunk;
        }
        Chunk::MapType(&next_(state, lane)) = sum;
      }
    }
  }

  void disturb(Index step, Index first, Index count) {
    for (Index lane = 0; lane < count; ++lane) {
      const Index at = (job_.noise_offsets[model_of(first + lane)] + step) % job_.noise.rows();
      next_.col(lane).head(job_.noise.cols()) += job_.noise.row(at).transpose();
    }
  }

  // A diverged run keeps its last finite state, so that a user's observables never see a NaN.
  void shift() {
    const Index width = rows_.cols();
    for (Index state = 0; state < states_; ++state) watch(&next_(state, 0), limits_[state]);
    const double* __restrict poison = poison_.data();
    const Index first_input = job_.starts.cols() - dynamics_.stored;
    age(0, first_input, states_);
    if (dynamics_.stored > 0) {
      age(first_input, job_.starts.cols(), dynamics_.drives);
      rows_.middleRows(first_input, dynamics_.drives) = drives_;
    }
    for (Index state = 0; state < states_; ++state) {
      const double* __restrict next = &next_(state, 0);
      double* __restrict now = &rows_(state, 0);
      for (Index k = 0; k < width; ++k) {
        const double fresh = next[k];
        const double stale = now[k];
        now[k] = poison[k] == 0 ? fresh : stale;
      }
    }
  }

  // Moves each sample in the rows from `begin` to `end` one place towards the past.
  void age(Index begin, Index end, Index channels) {
    const Index width = rows_.cols();
    double* rows = rows_.data();
    std::copy_backward(rows + begin * width, rows + (end - channels) * width, rows + end * width);
  }

  void write(Index count, double* __restrict out) const {
    const Index run = job_.kept() * job_.limits.size();
    const double* __restrict poison = poison_.data();
    for (Index k = 0; k < job_.limits.size(); ++k) {
      const double* __restrict row = &rows_(dynamics_.outputs[k], 0);
      for (Index lane = 0; lane < count; ++lane) out[lane * run + k] = row[lane] + poison[lane];
    }
  }

  const Rollout& job_;
  const Dynamics& dynamics_;
  Index states_;
  Matrix rows_, coefficients_, next_, drives_;
  std::vector<const double*> terms_;  // the rows that the coefficients multiply
  Indices series_;                    // where each lane's inputs begin
  std::vector<Index> computed_;       // the outputs that are not in the window
  Vector limits_;                     // of the fresh entries
  Vector poison_;                     // 0, or NaN for a run that has diverged
};

}  // namespace

void Rollout::run(double* out, const ThreadPool& pool) const {
  const Index runs = models.rows() * starts.rows();
  if (runs == 0) return;
  const Index width =
      (std::min(outside ? kOutsideRuns : kChunk, runs) + kChunk - 1) / kChunk * kChunk;
  pool.run((runs + width - 1) / width, [&]() -> Task {
    return [&, block = std::make_shared<Block>(*this, width)](Index k) {
      block->run(k * width, std::min(width, runs - k * width),
                 out + k * width * kept() * limits.size());
    };
  });
}

}  // namespace koopset
