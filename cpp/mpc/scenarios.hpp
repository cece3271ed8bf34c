// Runs a plan on every scenario, and linearises the runs into Stages.
#pragma once

#include "mpc/problem.hpp"
#include "mpc/stages.hpp"

namespace koopset::mpc {

// A matrix without its zeros. Column j reads the entry places[j] of a vector, by default j.
class SparseRows {
 public:
  explicit SparseRows(const Matrix& dense, const std::vector<Index>& places = {});

  Index rows() const { return pattern_.rows(); }
  bool empty() const { return values_.empty(); }

  template <class Value>
  Value dot(Index row, const Value* x) const {
    Value sum{};
    for (Index e = pattern_.first[row]; e < pattern_.first[row + 1]; ++e) {
      sum += values_[e] * x[pattern_.columns[e]];
    }
    return sum;
  }

  template <class Value>
  void add_row(Index row, const Value& factor, Value* x) const {
    for (Index e = pattern_.first[row]; e < pattern_.first[row + 1]; ++e) {
      x[pattern_.columns[e]] += values_[e] * factor;
    }
  }

 private:
  Pattern pattern_;
  std::vector<double> values_;
};

// What all the runs of one plan share.
struct Start {
  Vector state, previous;
  Vector rest, resting;  // the state and the input that hold a nonlinear model at the last target
  Vector aims, bias;     // taken off the signals, and added to the readings
  Matrix limits;
  double leverage = 1;     // the most that costs nothing
  Lanes disturbances;      // or none
  Vector lowest, highest;  // a nonlinear forecast is held within these, so that it stays finite
};

// Lane 0 is the nominal model.
struct Run {
  Matrix drives, inputs;  // (T, inputs)
  Lanes signals, readings;
  Lanes states;  // s at each stage, if the stages are not invariant
  Matrix path;   // and then the nominal's, with the previous inputs if they count
};

// How a run takes its drives. But for kFree, it changes them so that the hard bounds hold.
enum class Drives : std::uint8_t { kFree, kBounded, kAsInputs };

class Scenarios {
 public:
  explicit Scenarios(const Problem& problem);

  const Layout& layout() const { return layout_; }
  const Lanes& slopes() const { return slopes_; }
  Index lanes() const { return thetas_.count(); }
  bool feedback() const { return !gain_.empty(); }

  Run run(const Start& start, Matrix drives, Drives mode, Watch& watch, const Guide& guide = {});
  void linearise(const Start& start, const Run& run, Watch& watch);

  // Every model's fresh entries one step after this state and input, a row each.
  Matrix step_all(const Vector& state, const Vector& input);

 private:
  Pack* input() { return values_.data() + problem_.dynamics.program.values(); }
  Pack* previous() { return input() + problem_.dynamics.drives; }
  bool cautions(bool last, Index row) const;
  void lay_out_leverage();
  Pack leverage();
  void find_pattern();
  void differentiate(Index block, bool last, Index row);
  void steer(Index t, const Guide& guide, Run& run);
  void bound_inputs(const Start& start, Index t, Drives mode, Run& run);
  void run_block(const Start& start, Index block, Drives mode, const Guide& guide, Run& run);

  const Problem& problem_;
  const std::vector<Index> places_;  // of the features, among the values
  const SparseRows gain_, decoder_, inner_, last_;
  std::vector<Index> bent_;    // the places of the features that have leverage
  Matrix leverage_;            // a row for each of those
  std::vector<Index> firsts_;  // the first of them that counts, in each few columns
  Layout layout_;
  Lanes thetas_, slopes_;
  std::vector<Index> varying_[2];  // the rows of an inner stage, and of the last, that do vary
  std::vector<Pack> values_;       // the program's, u, and the previous u
  std::vector<Pack> seeds_, row_, state_, whitened_;
};

}  // namespace koopset::mpc
