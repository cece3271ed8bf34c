#include "rollout/rollout.hpp"

#include <algorithm>
#include <cmath>
#include <memory>

namespace koopset {
namespace {

constexpr Index kChunk = 32;  // runs whose sums stay in registers

// Advances a block of runs side by side, one SIMD lane each.
class Block {
 public:
  Block(const Rollout& job, const Lifting& lifting, Index width)
      : job_(job),
        lifting_(lifting),
        states_(job.limits.size()),
        terms_(lifting.observables.size() + job.drives),
        rows_(lifting.rows, width),
        coefficients_(width / kChunk * states_ * terms_, kChunk),
        next_(states_, width),
        drives_(job.drives, width),
        series_(width),
        poison_(width) {}

  void run(Index first, Index count, double* out) {
    load(first, count);
    for (Index step = 0;; ++step) {
      if (step >= job_.first_kept && (step - job_.first_kept) % job_.stride == 0) {
        write((step - job_.first_kept) / job_.stride, count, out);
      }
      if (step == job_.steps) break;
      checkpoint();
      lifting_.lift(rows_, step);
      drive(step);
      predict();
      if (job_.noise.size() > 0) disturb(step, first, count);
      shift();
    }
  }

 private:
  using Chunk = Eigen::Array<double, 1, kChunk>;

  Index model_of(Index run) const { return run / job_.starts.rows(); }

  void load(Index first, Index count) {
    const Index entries = states_ * terms_;
    for (Index lane = 0; lane < rows_.cols(); ++lane) {
      const Index run = first + std::min(lane, count - 1);
      rows_.col(lane).head(job_.starts.cols()) = job_.starts.row(run % job_.starts.rows());
      series_[lane] = run % job_.inputs.rows();
      coefficients_.col(lane % kChunk).segment(lane / kChunk * entries, entries) =
          job_.models.row(model_of(run));
    }
    poison_.setZero();
  }

  void drive(Index step) {
    for (Index k = 0; k < job_.drives; ++k) {
      const auto inputs = job_.inputs.col(step * job_.drives + k);
      if (inputs.size() == 1) {
        drives_.row(k).setConstant(inputs[0]);
      } else {
        for (Index lane = 0; lane < series_.size(); ++lane)
          drives_(k, lane) = inputs[series_[lane]];
      }
    }
  }

  void predict() {
    Index entry = 0;
    for (Index lane = 0; lane < rows_.cols(); lane += kChunk) {
      for (Index state = 0; state < states_; ++state) {
        Chunk sum = Chunk::Zero();
        for (const Index row : lifting_.observables) {
          sum += Chunk::ConstMapType(&coefficients_(entry++, 0)) *
                 Chunk::ConstMapType(&rows_(row, lane));
        }
        for (Index k = 0; k < job_.drives; ++k) {
          sum += Chunk::ConstMapType(&coefficients_(entry++, 0)) *
                 Chunk::ConstMapType(&drives_(k, lane));
        }
        next_.block<1, kChunk>(state, lane) = sum;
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
    double* __restrict poison = poison_.data();
    for (Index state = 0; state < states_; ++state) {
      const double limit = job_.limits[state];
      const double* __restrict next = &next_(state, 0);
      for (Index k = 0; k < width; ++k) poison[k] = std::abs(next[k]) <= limit ? poison[k] : kNaN;
    }
    const Index first_input = job_.starts.cols() - job_.stored;
    age(0, first_input, states_);
    if (job_.stored > 0) {
      age(first_input, job_.starts.cols(), job_.drives);
      rows_.middleRows(first_input, job_.drives) = drives_;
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
    for (Index row = end - 1; row >= begin + channels; --row) {
      rows_.row(row) = rows_.row(row - channels);
    }
  }

  void write(Index slot, Index count, double* out) const {
    for (Index lane = 0; lane < count; ++lane) {
      double* sample = out + (lane * job_.kept() + slot) * job_.outputs;
      for (Index k = 0; k < job_.outputs; ++k) sample[k] = rows_(k, lane) + poison_[lane];
    }
  }

  const Rollout& job_;
  const Lifting& lifting_;
  Index states_, terms_;
  Matrix rows_, coefficients_, next_, drives_;
  Indices series_;  // each lane's row of the inputs
  Vector poison_;   // 0, or NaN for a run that has diverged
};

}  // namespace

void Rollout::run(const Lifting& lifting, double* out, const ThreadPool& pool) const {
  const Index runs = models.rows() * starts.rows();
  if (runs == 0) return;
  const Index width = (std::min(lifting.runs, runs) + kChunk - 1) / kChunk * kChunk;
  pool.run((runs + width - 1) / width, [&]() -> Task {
    return [&, block = std::make_shared<Block>(*this, lifting, width)](Index k) {
      block->run(k * width, std::min(width, runs - k * width), out + k * width * kept() * outputs);
    };
  });
}

}  // namespace koopset
