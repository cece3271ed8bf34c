#include "dynamics/rollout.hpp"
#include "linalg/spectral_radius.hpp"
#include "testing.hpp"

namespace koopset::testing {
namespace {

template <Algebra A>
void expect_plain_products(Index size) {
  const A algebra(size);
  const Matrix a = normal_matrix(size, 1);
  const Matrix b = normal_matrix(size, 2);
  const Matrix transposed = a.transpose();
  const auto gap = [&](const auto& square, const Matrix& expected) {
    const Matrix entries = algebra.view(square);
    const double padded_norm = std::sqrt(dot(square, square));
    return (entries - expected).norm() + std::abs(padded_norm - expected.norm());
  };
  auto c = algebra.zero();
  algebra.multiply(c, load(algebra, a), load(algebra, b));
  algebra.multiply_add(c, load(algebra, b), load(algebra, a));
  expect_below(gap(c, a.lazyProduct(b) + b.lazyProduct(a)), 1e-10, "the error of a product");
  algebra.transpose(c, load(algebra, a));
  expect_below(gap(c, transposed), 1e-12, "the error of a transpose");
  c = algebra.zero();
  algebra.symmetric_multiply_add(c, load(algebra, a), load(algebra, transposed));
  expect_below(gap(c, a.lazyProduct(transposed)), 1e-10, "the error of a symmetric product");
}

const Test products("tiles multiply at every size", [] {
  for (Index size = 1; size <= 60; ++size) expect_plain_products<TiledAlgebra>(size);
  expect_plain_products<FixedAlgebra<2>>(2);
  expect_plain_products<FixedAlgebra<3>>(3);
  expect_plain_products<FixedAlgebra<5>>(5);
});

const Test floats("tiles of floats multiply as doubles do", [] {
  for (const Index size : {7, 8, 9, 15, 16, 17, 24, 33, 50, 65, 243}) {
    const auto square = [&](const auto& algebra) {
      const auto a = load(algebra, normal_matrix(size, 1));
      auto transposed = algebra.zero();
      auto c = algebra.zero();
      algebra.transpose(transposed, a);
      algebra.symmetric_multiply_add(c, a, transposed);
      algebra.multiply_add(c, a, a);
      return c;
    };
    const MatrixOf<float> rough = square(TiledAlgebraOf<float>(size));
    const Matrix exact = square(TiledAlgebra(size));
    double error = 0;
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j < size; ++j) error = std::max(error, std::abs(rough(i, j) - exact(i, j)));
    }
    expect_below(error, 1e-5 * static_cast<double>(size), "the largest gap");
  }
});

const Test extended("a product in extended precision keeps 100 bits", [] {
  for (const Index size : {5, 8, 37}) {
    const PlainAlgebra<DoubleDouble> algebra(size);
    auto a = load(algebra, normal_matrix(size, 1));
    assign_scaled(a, DoubleDouble(1) / 3, a);
    auto c = algebra.zero();
    algebra.multiply(c, a, a);
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j < size; ++j) {
        for (Index k = 0; k < size; ++k) c(i, j) -= a(i, k) * a(k, j);
        expect_below(std::abs(c(i, j).high), 0x1p-100, "the gap from a sum term by term");
      }
    }
  }
});

const Test steering("single precision and lanes give nearly the true gradient", [] {
  for (const Index size : {2, 3, 7, 20}) {
    for (const int order : {1, 2}) {
      KoopmanSettings settings = koopman(size, order)->settings();
      settings.horizons = {3, 11};
      settings.discount = 0.1;
      settings.whitens = true;
      settings.initial = Matrix::Identity(size, size);
      settings.readout = settings.initial;
      settings.readout(1, 0) = -(settings.initial(1, 0) = 2);
      const KoopmanKernel kernel(settings);
      const Vector change = 0.05 * normal(size * size, 3);
      const Vector point = kernel.nominal() + change;
      Vector exact(point.size());
      Vector quick(point.size());
      double gap =
          kernel.workspace(Precision::kDouble)->distance(point.data(), exact.data()).squared;
      if (const auto lanes = kernel.lanes()) {
        std::vector<Pack> changes(point.size(), Pack{} + kNaN);  // in all lanes but one
        std::vector<Pack> gradients(point.size());
        for (Index k = 0; k < point.size(); ++k) changes[k][1] = change[k];
        LaneWorkspace::Distances found;
        lanes->distance(changes.data(), gradients.data(), found);
        gap -= found.squared[1];
        for (Index k = 0; k < point.size(); ++k) quick[k] = gradients[k][1];
      } else {
        gap -= kernel.single_precision()->distance(point.data(), quick.data()).squared;
      }
      const double tolerance = size < 7 ? 1e-12 : 1e-4;
      expect_below(std::abs(gap), tolerance, "the gap in d²");
      expect_below((quick - exact).norm(), tolerance * exact.norm(), "the gap in its gradient");
    }
  }
});

const Test precisions("double and extended precision agree", [] {
  for (const Index size : {1, 2, 3, 4, 5, 6, 9}) {
    for (int order = 1; order <= size; order += order == 2 ? 2 : 1) {
      const auto kernel = koopman(size, order);
      const Vector point = kernel->nominal() + 0.05 * normal(size * size, 3);
      Vector quick(point.size());
      Vector exact(point.size());
      const DistanceEstimate a =
          kernel->workspace(Precision::kDouble)->distance(point.data(), quick.data());
      const DistanceEstimate b =
          kernel->workspace(Precision::kExtended)->distance(point.data(), exact.data());
      expect(std::abs(a.squared - b.squared) <= a.error, "the rounding estimate to hold");
      expect_below((quick - exact).norm(), 1e-11, "the gap between the gradients");
    }
  }
});

const Test radius("the spectral radius, its gradient and its bounds", [] {
  SpectralSolver solver(7);
  for (std::uint64_t stream = 0; stream < 30; ++stream) {  // real and complex dominant eigenvalues
    const Matrix a = normal_matrix(7, stream);
    const Matrix nudge = 1e-6 * normal_matrix(7, 99);
    Matrix gradient(7, 7);
    expect(solver.gradient(a, gradient), "a gradient");
    const double change = (solver.radius(a + nudge) - solver.radius(a - nudge)) / 2;
    expect_below(std::abs(gradient.cwiseProduct(nudge).sum() / change - 1), 1e-5, "its error");
    const double rho = solver.radius(a);
    expect(solver.within(a, 0.99 * rho, 1.01 * rho) == true, "a wide band to be decided");
    expect(solver.within(a, 0, 0.99 * rho) == false, "a low band to be refused");
    expect(solver.within(a, rho * (1 + 1e-9), 2 * rho) != true, "no false certificate");
  }
});

const Test rollout("a rollout with a ragged last block", [] {
  constexpr Index kStarts = 37;
  const Matrix model = (Matrix(1, 2) << 0.5, 0.25).finished();  // x⁺ = x / 2 + x² / 4
  const Vector starts = Vector::LinSpaced(kStarts, -1, 30);
  const Program square{1, {{Program::Kind::kProduct, 0, 0, 0, -kInfinity, kInfinity}}, {}};
  const Dynamics dynamics{square, {0, 2}, {0}, 1};
  const Rollout job{dynamics,
                    {},
                    {model.data(), 1, 2},
                    {starts.data(), kStarts, 1},
                    {nullptr, 1, 0},
                    {nullptr, 0, 0},
                    {},
                    Vector::Constant(1, 100),
                    2,
                    2};
  Vector ends(kStarts * job.kept());
  job.run(ends.data(), {2, {}});
  const auto next = [](double x) { return x / 2 + x * x / 4; };
  for (Index k = 0; k < kStarts; ++k) {
    const double expected = next(next(starts[k]));
    const double end = ends[2 * k + 1];
    expect(expected > 100 ? std::isnan(end) : std::abs(end - expected) < 1e-12, "its end");
  }
});

}  // namespace
}  // namespace koopset::testing
