#include "targets/factorizations.hpp"

#include <cmath>

#include "linalg/product.hpp"
#include "runtime/parallel.hpp"

namespace koopset {
namespace {

void add_multiple(double* __restrict to, double factor, const double* __restrict from, Index size) {
  if (factor == 0) return;
  for (Index k = 0; k < size; ++k) to[k] += factor * from[k];
}

}  // namespace

Matrix padded_copy(const Matrix& a) {
  Matrix copy = padded_matrix(a.rows(), a.cols());
  copy.leftCols(a.cols()) = a;
  return copy;
}

Matrix product(const Matrix& a, const Matrix& b) {
  Matrix c = padded_matrix(a.rows(), b.cols());
  Product(a.rows(), b.cols(), a.cols()).set(c, padded_copy(a), padded_copy(b));
  return c.leftCols(b.cols());
}

std::optional<Matrix> cholesky(Matrix a) {
  const Index n = a.rows();
  for (Index k = 0; k < n; ++k) {
    checkpoint();
    for (Index i = 0; i < k; ++i) add_multiple(&a(k, k), -a(i, k), &a(i, k), n - k);
    if (!(a(k, k) > 0 && a(k, k) < kInfinity)) return std::nullopt;
    const double pivot = std::sqrt(a(k, k));
    for (Index j = 0; j < n; ++j) a(k, j) = j < k ? 0 : a(k, j) / pivot;
  }
  return a;
}

Matrix qr_triangle(Matrix a) {
  const Index n = a.cols();
  Vector normal(a.rows());  // of the Householder reflection
  Vector projection(n);
  for (Index k = 0; k < n; ++k) {
    checkpoint();
    for (Index i = 0; i < a.rows(); ++i) normal[i] = i < k ? 0 : a(i, k);
    const double largest = normal.cwiseAbs().maxCoeff();
    if (largest == 0) continue;
    normal /= largest;
    normal[k] += std::copysign(normal.norm(), normal[k]);
    normal *= std::sqrt(2 / normal.squaredNorm());
    projection.setZero();
    for (Index i = k; i < a.rows(); ++i) add_multiple(&projection[k], normal[i], &a(i, k), n - k);
    for (Index i = k; i < a.rows(); ++i) {
      add_multiple(&a(i, k), -normal[i], &projection[k], n - k);
      if (i > k) a(i, k) = 0;
    }
    if (a(k, k) < 0) a.row(k) *= -1;
  }
  return a.topRows(n);
}

Matrix upper_inverse(const Matrix& r) {
  const Index n = r.rows();
  Matrix inverse = Matrix::Zero(n, n);
  for (Index i = n; i-- > 0;) {
    checkpoint();
    inverse(i, i) = 1;
    for (Index k = i + 1; k < n; ++k) add_multiple(&inverse(i, k), -r(i, k), &inverse(k, k), n - k);
    inverse.row(i) /= r(i, i);
  }
  return inverse;
}

}  // namespace koopset
