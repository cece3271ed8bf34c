#include "targets/preconditioner.hpp"

#include <Eigen/Cholesky>
#include <Eigen/Eigenvalues>
#include <Eigen/QR>
#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "kernels/iterated_sum.hpp"
#include "targets/transform.hpp"

namespace koopset {
namespace {

using Dense = Eigen::MatrixXd;

// The R of a QR factorisation. Its positive diagonal makes it unique, so that a change of units
// rescales it and does not rotate it.
Dense triangle_of(const Dense& factor) {
  const Index rank = std::min(factor.rows(), factor.cols());
  Dense r = Eigen::HouseholderQR<Dense>(factor).matrixQR().topRows(rank);
  for (Index k = 0; k < rank; ++k) {
    r.row(k).head(k).setZero();
    if (r(k, k) < 0) r.row(k) *= -1;
  }
  checkpoint();
  return r;
}

// F with FᵀF = Σ (Aᵗ)ᵀ Q Aᵗ, where Q = outputᵀ output, or 1 if `output` is empty.
Dense gramian_root(const Dense& a, const Dense& output, const Horizons& horizons) {
  const TiledAlgebra algebra(a.rows());
  std::optional<Matrix> weight;
  if (output.size() > 0) {
    Dense q = output.transpose() * output;
    // A direction that is never observed would otherwise be stretched without bound.
    if (!(Eigen::LLT<Dense>(q).info() == Eigen::Success && output.rowwise().any().all())) {
      q.diagonal().array() += 1e-2 * q.diagonal().mean();
    }
    weight = load(algebra, q);
  }
  IteratedSum sum(algebra, load(algebra, a), weight, horizons);
  sum.forward();
  Dense gramian = algebra.view(sum.at(0).own);
  gramian.diagonal() *= 1 + 1e-13 * static_cast<double>(a.rows());
  const Eigen::LLT<Dense> cholesky(gramian);
  if (cholesky.info() != Eigen::Success || !gramian.allFinite()) {
    throw std::invalid_argument(kUnmeasurable);
  }
  return cholesky.matrixU();
}

// The d×k matrix U that is zero off the `chosen` rows and has (F U)ᵀ(F U) = 1.
Matrix whitener(const Dense& root, const Indices& chosen, bool diagonal) {
  const Dense part = root(Eigen::all, chosen);
  const Dense r = diagonal ? Dense(part.colwise().norm().asDiagonal()) : triangle_of(part);
  Dense inverse = Dense::Identity(chosen.size(), chosen.size());
  r.triangularView<Eigen::Upper>().solveInPlace(inverse);
  Matrix u = Matrix::Zero(root.cols(), chosen.size());
  u(chosen, Eigen::all) = inverse;
  return u;
}

// A step that moves the distance to about 1e-5 for a typical coordinate. It balances the rounding
// and truncation errors of a central difference.
double difference_step(const Kernel& kernel, const MassMatrix& base) {
  Transform transform(kernel, base);
  Vector direction(base.dimension());
  for (Index k = 0; k < direction.size(); ++k) direction[k] = std::sin(static_cast<double>(k + 1));
  const double scale = transform.reach(direction.normalized(), logit(1e-3), 1e-3).scale;
  if (!(scale > 0)) throw std::invalid_argument(kBlind);
  return std::exp2(std::round(std::log2(scale / 100)));
}

}  // namespace

std::pair<Matrix, Matrix> gramian_factors(const KoopmanKernel& kernel, const Indices& rows,
                                          const Indices& columns, bool diagonal) {
  const KoopmanSettings& settings = kernel.settings();
  Dense a = settings.nominal * std::exp(-settings.discount / 2);
  const Dense readout = settings.readout;
  const Dense initial = settings.initial.transpose();
  Dense observed;
  Dense reached;
  if (settings.whitens) {
    a = readout * a * initial.transpose();
    observed = gramian_root(a, {}, settings.horizons) * readout;
    reached = gramian_root(a.transpose(), {}, settings.horizons) * initial;
  } else {
    observed = gramian_root(a, readout, settings.horizons);
    reached = gramian_root(a.transpose(), initial, settings.horizons);
  }
  return {whitener(observed, rows, diagonal), whitener(reached, columns, diagonal).transpose()};
}

Matrix metric_factor(const Kernel& kernel, const MassMatrix& base, const Indices& entries,
                     const ThreadPool& pool) {
  const Index n = base.dimension();
  double step = 0;
  pool.run_once([&] { step = difference_step(kernel, base); });

  Dense metric(n, n);
  pool.run(n, [&]() -> Task {
    return [&, transform = std::make_shared<Transform>(kernel, base)](Index k) {
      Vector ahead(n);
      Vector behind(n);
      transform->distance(step * Vector::Unit(n, k), &ahead, Evaluator::kSteering);
      transform->distance(-step * Vector::Unit(n, k), &behind, Evaluator::kSteering);
      metric.col(k) = (ahead - behind) / (4 * step);
    };
  });
  if (!metric.allFinite()) throw std::invalid_argument(kUnmeasurable);

  Matrix factor;
  pool.run_once([&] {
    // G is symmetric, so its asymmetry measures the error of the differences.
    const double noise = (metric - metric.transpose()).norm();
    const Eigen::SelfAdjointEigenSolver<Dense> spectrum(Dense((metric + metric.transpose()) / 2));
    const Vector& values = spectrum.eigenvalues();
    const Index rank = (values.array() > std::max(1e-9 * values[n - 1], noise)).count();
    if (rank == 0) throw std::invalid_argument(kBlind);
    const auto mass = base.clone();
    Vector perturbation(kernel.nominal().size());
    Dense root(rank, entries.size());
    for (Index k = n - rank; k < n; ++k) {
      mass->pushforward(spectrum.eigenvectors().col(k) / std::sqrt(values[k]), perturbation);
      root.row(n - 1 - k) = perturbation(entries);
    }
    factor = triangle_of(root).transpose();
  });
  return factor;
}

}  // namespace koopset
