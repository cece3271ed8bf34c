#include "control/loops.hpp"

#include <memory>

#include "control/lyapunov.hpp"
#include "linalg/spectral_radius.hpp"

namespace koopset::design {
namespace {

// Part of a row-major matrix, or its transpose.
struct View {
  const double* data;
  Index rows, columns, row_step, column_step = 1;

  View(const double* data, Index rows, Index columns, Index row_step)
      : data(data), rows(rows), columns(columns), row_step(row_step) {}
  View(const auto& m) : View(m.data(), m.rows(), m.cols(), m.outerStride()) {}

  const double* row(Index i) const { return data + (i * row_step); }
  View transposed() const {
    View flipped(data, columns, rows, column_step);
    flipped.column_step = row_step;
    return flipped;
  }
};

// c += a b, for products that are thin or mostly zeros. Only a may be transposed.
void add_product(double* c, Index stride, const View& a, const View& b) {
  for (Index i = 0; i < a.rows; ++i) {
    double* __restrict to = c + (i * stride);
    for (Index k = 0; k < a.columns; ++k) {
      const double factor = a.row(i)[k * a.column_step];
      if (factor == 0) continue;
      const double* __restrict from = b.row(k);
      for (Index j = 0; j < b.columns; ++j) to[j] += factor * from[j];
    }
  }
}

void add_product(Matrix& c, const View& a, const View& b) { add_product(c.data(), c.cols(), a, b); }

// c = a bᵀ.
void set_inner_products(double* c, Index stride, const View& a, const View& b) {
  for (Index i = 0; i < a.rows; ++i) {
    const Vector::ConstMapType left(a.row(i), a.columns);
    for (Index j = 0; j < b.rows; ++j) {
      c[(i * stride) + j] = left.dot(Vector::ConstMapType(b.row(j), a.columns));
    }
  }
}

// One thread's workspace for one gain.
class ClosedLoop {
 public:
  ClosedLoop(const Loops& loops, const Matrix& gain)
      : loops_(loops),
        gain_(gain),
        n_(loops.states),
        lyapunov_(n_),
        transition_(lyapunov_.algebra().zero()),
        to_go_(transition_),
        covariance_(transition_) {}

  Matrix transition(Index plant) {
    close(plant, 1);
    return closed_.topLeftCorner(n_, n_);
  }

  void evaluate(const Scenario& scenario, Wanted wanted, LoopCosts& out, Index row) {
    close(scenario.plant, scenario.discount);
    out.costs[row] = cost();
    if (wanted == Wanted::kCost || out.costs[row] == kInfinity) return;

    lyapunov_.sum_forward(covariance_);
    const auto reading = loops_.reading[scenario.plant];
    priced_ = entry_.transpose();  // entryᵀ diag(P, 1)
    priced_.leftCols(n_).setZero();
    add_product(priced_, View(entry_.topRows(n_)).transposed(), to_go_.leftCols(n_));
    heard_ = reading;  // reading diag(X, 1)
    heard_.leftCols(n_).setZero();
    add_product(heard_, reading.leftCols(n_), covariance_.leftCols(n_));
    thin_.setZero();
    add_product(thin_, priced_, closed_);
    thin_ *= 2;
    set_inner_products(&out.gradients(row, 0), gain_.cols(), thin_, heard_);
    if (wanted == Wanted::kGradient) return;

    add_product(&out.prices(row, 0), gain_.rows(), priced_, entry_);
    set_inner_products(&out.signals(row, 0), gain_.cols(), heard_, reading);
  }

 private:
  void close(Index plant, double discount) {
    closed_ = loops_.open[plant];
    entry_ = loops_.entry[plant];
    thin_.setZero(gain_.rows(), closed_.cols());
    add_product(thin_, gain_, loops_.reading[plant]);
    add_product(closed_, entry_, thin_);
    if (discount == 1) return;
    closed_.topRows(n_) *= discount;
    entry_.topRows(n_) *= discount;
  }

  // Leaves P in `to_go_` and B Bᵀ in `covariance_`.
  double cost() {
    transition_.leftCols(n_) = closed_.topLeftCorner(n_, n_);
    if (!lyapunov_.prepare(transition_)) return kInfinity;
    const Index outputs = closed_.rows() - n_;
    const Index noises = closed_.cols() - n_;
    const View b = closed_.topRightCorner(n_, noises);
    const View c = closed_.bottomLeftCorner(outputs, n_);
    to_go_.setZero();
    add_product(to_go_, c.transposed(), c);
    lyapunov_.sum_backward(to_go_);
    covariance_.setZero();
    set_inner_products(covariance_.data(), covariance_.cols(), b, b);
    const double total = to_go_.cwiseProduct(covariance_).sum();
    if (!(total >= 0)) return kInfinity;  // so near the edge that rounding has swamped the sum
    return total + closed_.bottomRightCorner(outputs, noises).squaredNorm();
  }

  const Loops& loops_;
  const Matrix& gain_;
  Index n_;
  Lyapunov lyapunov_;
  Matrix transition_, to_go_, covariance_;  // padded for the algebra
  Matrix closed_, entry_, priced_, heard_, thin_;
};

}  // namespace

std::vector<Scenario> Loops::all() const {
  std::vector<Scenario> scenarios(count());
  for (Index k = 0; k < count(); ++k) scenarios[k].plant = k;
  return scenarios;
}

LoopCosts Loops::evaluate(const Matrix& gain, const std::vector<Scenario>& scenarios, Wanted wanted,
                          const Share& share) const {
  const auto size = static_cast<Index>(scenarios.size());
  LoopCosts out;
  out.costs.resize(size);
  if (wanted != Wanted::kCost) out.gradients.setZero(size, gain.size());
  if (wanted == Wanted::kHessian) {
    out.prices.setZero(size, gain.rows() * gain.rows());
    out.signals.setZero(size, gain.cols() * gain.cols());
  }
  const auto make_task = [&]() -> Task {
    return [&, loop = std::make_shared<ClosedLoop>(*this, gain)](Index k) {
      loop->evaluate(scenarios[k], wanted, out, k);
    };
  };
  if (share) {
    share(size, make_task);
  } else {
    ThreadPool{}.run(size, make_task);
  }
  return out;
}

double Loops::spectral_radius(Index plant, const Matrix& gain) const {
  return SpectralSolver(states).radius(ClosedLoop(*this, gain).transition(plant));
}

}  // namespace koopset::design
