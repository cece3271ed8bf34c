#include <cmath>

#include "kernels/few_rows.hpp"
#include "linalg/algebra.hpp"
#include "linalg/schur.hpp"
#include "testing.hpp"

namespace koopset::testing {
namespace {

Matrix padded_normal(Index rows, Index columns, std::uint64_t stream) {
  Matrix padded = padded_matrix(rows, columns);
  const Vector entries = normal(rows * columns, stream);
  for (Index k = 0; k < entries.size(); ++k) padded(k / columns, k % columns) = entries[k];
  return padded;
}

void expect_product(Index rows, Index columns, Index depth, Product::Left left,
                    Product::Part part) {
  const bool plain = left == Product::Left::kPlain;
  const Matrix a = plain ? padded_normal(rows, depth, 1) : padded_normal(depth, rows, 1);
  const Matrix b = padded_normal(depth, columns, 2);
  Matrix c = padded_normal(rows, columns, 3);
  const Product product(rows, columns, depth, left, part);
  product.set(c, a, b);
  product.add(c, a, b);
  double error = 0;
  for (Index i = 0; i < rows; i += rows > 100 && i % 40 > 0 ? 13 : 1) {
    for (Index j = 0; j < (part == Product::Part::kLower ? i + 1 : c.cols()); ++j) {
      double sum = 0;
      for (Index k = 0; k < depth; ++k) sum += (plain ? a(i, k) : a(k, i)) * b(k, j);
      error += std::abs(c(i, j) - 2 * sum);
    }
  }
  expect_below(error, 1e-9, "the error of a product");
}

const Test shapes("products of any shape", [] {
  for (const auto left : {Product::Left::kPlain, Product::Left::kTransposed}) {
    for (const Index rows : {1, 2, 3, 13}) {
      for (const Index columns : {1, 7, 16, 17, 23, 28, 35, 70}) {
        for (const Index depth : {1, 18})
          expect_product(rows, columns, depth, left, Product::Part::kWhole);
      }
    }
  }
  expect_product(241, 245, 243, Product::Left::kPlain, Product::Part::kWhole);  // in blocks
  expect_product(281, 281, 240, Product::Left::kTransposed, Product::Part::kLower);
});

// T is quasi-triangular and U orthogonal, with M = U T Uᵀ.
template <class Scalar>
void expect_schur_form(const Matrix& entries, double tolerance) {
  const Index size = entries.rows();
  const PlainAlgebra<Scalar> algebra(size);
  auto m = load(algebra, entries);
  Schur<Scalar> schur(size);
  expect(schur.compute(m, true), "convergence");
  const auto& t = schur.triangle();
  for (Index k = 0; k < size; k += schur.block(k).size) {
    for (Index i = k + schur.block(k).size; i < size; ++i) {
      expect(t(i, k) == Scalar(0) && t(i, k + schur.block(k).size - 1) == Scalar(0), "zeros");
    }
  }
  auto basis = algebra.zero();
  auto half = basis;
  algebra.transpose(basis, schur.transposed_basis());
  algebra.multiply(half, basis, t);
  assign_scaled(m, -1, m);
  algebra.multiply_add(m, half, schur.transposed_basis());
  algebra.multiply(half, basis, schur.transposed_basis());
  add_to_diagonal(half, -1);
  const auto residual = static_cast<double>(dot(m, m) + dot(half, half));
  expect_below(std::sqrt(residual) / tolerance, 1, "the residual");
}

const Test schur_forms("the Schur form of ordinary and awkward matrices", [] {
  for (const Index size : {1, 2, 3, 4, 7, 12}) {
    Matrix cycle = Matrix::Zero(size, size);
    Matrix graded = normal_matrix(size, 5);
    for (Index k = 0; k < size; ++k) {
      cycle((k + 1) % size, k) = 1;
      for (Index j = 0; j < size; ++j) graded(k, j) *= std::pow(0.01, k + j);
    }
    Matrix nilpotent = cycle;
    nilpotent(0, size - 1) = 0;
    Matrix jordan = nilpotent;
    add_to_diagonal(jordan, 1);
    const Matrix ones = Matrix::Ones(size, size);
    for (const Matrix& m : {normal_matrix(size, 4), cycle, graded, nilpotent, jordan, ones}) {
      expect_schur_form<double>(m, 1e-12);
      expect_schur_form<DoubleDouble>(m, 1e-28);
    }
  }
});

const Test few_rows("few rows agree with extended precision, and allocate nothing", [] {
  for (const int order : {1, 2}) {
    KoopmanSettings settings = koopman(11, order)->settings();
    settings.horizons = {3, 7};
    settings.free_rows = {2, 10};
    const KoopmanKernel kernel(settings);
    const auto workspace = few_rows_workspace(settings);
    for (const double size : {1e-7, 0.05, 2.0}) {
      Matrix point = settings.nominal;
      for (const Index row : settings.free_rows) point.row(row) += size * normal(11, row);
      Matrix quick = point;
      Matrix exact = point;
      const long before = allocations();
      Eigen::internal::set_is_malloc_allowed(false);
      const DistanceEstimate a = workspace->distance(point.data(), quick.data());
      Eigen::internal::set_is_malloc_allowed(true);
      const long made = allocations() - before;
      expect(made == 0, "no allocation");
      const DistanceEstimate b =
          kernel.workspace(Precision::kExtended)->distance(point.data(), exact.data());
      expect(std::abs(a.squared - b.squared) <= a.error + 1e-15 * b.squared,
             "the rounding estimate to hold");
      expect_below(a.error / a.squared, 1e-10, "the relative error");
      for (const Index row : settings.free_rows) {
        expect_below((quick.row(row) - exact.row(row)).norm(), 1e-11,
                     "the gap between the gradients");
      }
    }
  }
});

}  // namespace
}  // namespace koopset::testing
