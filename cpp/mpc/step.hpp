// One step of scenario MPC, in moves v that are scaled so that they and the cost are about 1:
//
//   minimise    the mean of the `tail` worst costs |slopes_s v + terms_s|², plus price · slack
//   subject to  hard v ≤ hard_gaps,  soft_js v ≤ soft_gaps_js + slack_j,  slack ≥ 0.
//
// The dense rows are read only for the few scenarios that decide the plan. The whole set is judged
// on its paths, which are a convolution of the drives with each scenario's response to a pulse.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "linalg/types.hpp"
#include "mpc/sparse.hpp"

namespace koopset::mpc {

// What does not change from step to step. Paths have a column for each scenario, and the last
// column, which may be one more, holds the inputs that are planned.
struct Problem {
  View pulses;
  Sparse convolution;  // paths = convolution · pulses, once its values are the drives
  Indices drive;       // which drive each of those values is
  View basis;          // drives = basis · v

  Sparse to_terms, to_hard, to_soft;  // from the paths
  View slopes;                        // (scenarios · terms, moves)
  View curvatures;                    // (scenarios · moves, moves), whose mean is the identity
  View hard;                          // (rows, moves)
  View soft;                          // (slacks · scenarios, moves)

  Vector shares;         // what each scenario's terms are multiplied by
  Vector slack_weights;  // if empty, the bounds come first
  double tail;           // 0 for the mean of all
  bool regret;           // whether each cost counts from what it is under the first drives

  Index moves() const { return basis.cols(); }
  Index scenarios() const { return curvatures.rows() / moves(); }
};

// What does. The mean cost is |v|² + 2 slope · v and a constant.
struct Instance {
  Matrix terms, soft_gaps;
  Vector hard_gaps, slope, price;
  Vector handicaps;  // added to the costs
};

struct Solution {
  Vector v;
  std::vector<Index> scenarios;  // those that the solver saw
};

// Predicts what some moves do to every scenario, in storage that is kept between steps.
class Predictor {
 public:
  explicit Predictor(const Problem& problem);

  void add_drives(const Vector& drives, Matrix::MapType& paths);
  void add_moves(const Vector& v, Matrix::MapType& paths);
  Vector mean_slope(const Matrix& terms);  // half the gradient of the mean cost

  // Sets `costs` and `gaps` to the instance's at v.
  void judge(const Instance& instance, const Vector& v);
  Vector costs;
  Matrix gaps;

 private:
  const Problem& problem_;
  Sparse convolution_;
  Matrix paths_, terms_;
};

// Solves on a working set of costs and bounds, and adds the worst violators until none is left.
// It starts from v = 0 each time, so a plan owes nothing to the one before.
std::optional<Solution> solve(const Problem& problem, const Instance& instance,
                              Predictor& predictor, int max_iterations);

class Stepper {
 public:
  using Rescue = std::function<Solution(const Instance&)>;  // for when `solve` fails

  struct Outcome {
    Vector costs;
    double size = kInfinity;  // the unit of v, which stays infinite if the cost overflows
    std::vector<Index> scenarios;
  };

  explicit Stepper(Problem problem) : problem_(std::move(problem)), predictor_(problem_) {}
  Stepper(const Stepper&) = delete;
  Stepper& operator=(const Stepper&) = delete;

  // Takes the paths with no drive to those of the best plan. The terms are to_terms · paths − aims,
  // and the bounds are to_hard · paths ≤ hard_limits and to_soft · paths ≤ soft_limits.
  Outcome plan(Matrix::MapType paths, const Vector& first_drives, const Vector& aims,
               const Vector& hard_limits, const Vector& soft_limits, int max_iterations,
               const Rescue& rescue);

  Index moves() const { return problem_.moves(); }

 private:
  Vector measure(const Matrix::MapType& paths, const Vector& aims);

  const Problem problem_;
  Predictor predictor_;
  Instance instance_;
};

}  // namespace koopset::mpc
