// The shape W maps the coordinates ξ that a chain moves in to a perturbation of the nominal.
#pragma once

#include <Eigen/SparseCore>
#include <memory>

#include "linalg/types.hpp"

namespace koopset {

class Shape {
 public:
  virtual ~Shape() = default;
  virtual std::unique_ptr<Shape> clone() const = 0;  // for another thread
  virtual Index dimension() const = 0;
  virtual void push(const Vector& coordinates, Vector& perturbation) = 0;  // W ξ
  virtual void pull(const Vector& gradient, Vector& by_coordinates) = 0;   // Wᵀ g
};

// Entry-wise scales, masks, and smoothing in time.
std::shared_ptr<Shape> sparse_shape(const Eigen::SparseMatrix<double>& map);

// W ξ = U Ξ V, with U of size d×r and V of size c×d.
std::shared_ptr<Shape> kronecker_shape(const Matrix& left, const Matrix& right);

// A dense W on the free entries. Only W Wᵀ matters to the law, so W is taken lower triangular,
// which halves the memory traffic that bounds its two products.
std::shared_ptr<Shape> triangular_shape(const Matrix& factor, const Indices& entries);

}  // namespace koopset
