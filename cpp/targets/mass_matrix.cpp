#include "targets/mass_matrix.hpp"

#include <utility>

#include "linalg/algebra.hpp"

namespace koopset {
namespace {

class SparseMass final : public MassMatrix {
 public:
  using Sparse = Eigen::SparseMatrix<double>;
  explicit SparseMass(const Sparse& map) : map_(std::make_shared<Sparse>(map)) {}

  std::unique_ptr<MassMatrix> clone() const override { return std::make_unique<SparseMass>(*this); }
  Index dimension() const override { return map_->cols(); }
  void pushforward(const Vector& coordinates, Vector& perturbation) override {
    perturbation.noalias() = *map_ * coordinates;
  }
  void pullback(const Vector& gradient, Vector& by_coordinates) override {
    by_coordinates.noalias() = map_->transpose() * gradient;
  }

 private:
  std::shared_ptr<const Sparse> map_;
};

class KroneckerMass final : public MassMatrix {
 public:
  KroneckerMass(const Matrix& left, const Matrix& right)
      : algebra_(left.rows()),
        size_(left.rows()),
        rows_(left.cols()),
        columns_(right.rows()),
        left_(embed(left)),
        right_(embed(right)),
        left_transposed_(embed(left.transpose())),
        right_transposed_(embed(right.transpose())),
        middle_(algebra_.zero()),
        half_(middle_) {}

  std::unique_ptr<MassMatrix> clone() const override {
    return std::make_unique<KroneckerMass>(*this);
  }
  Index dimension() const override { return rows_ * columns_; }

  void pushforward(const Vector& coordinates, Vector& perturbation) override {
    middle_.setZero();
    middle_.topLeftCorner(rows_, columns_) =
        Matrix::ConstMapType(coordinates.data(), rows_, columns_);
    surround(left_, right_);
    Matrix::MapType(perturbation.data(), size_, size_) = algebra_.view(middle_);
  }

  void pullback(const Vector& gradient, Vector& by_coordinates) override {
    algebra_.view(middle_) = Matrix::ConstMapType(gradient.data(), size_, size_);
    surround(left_transposed_, right_transposed_);
    Matrix::MapType(by_coordinates.data(), rows_, columns_) =
        middle_.topLeftCorner(rows_, columns_);
  }

 private:
  Matrix embed(const Matrix& factor) const {
    Matrix square = algebra_.zero();
    square.topLeftCorner(factor.rows(), factor.cols()) = factor;
    return square;
  }

  void surround(const Matrix& left, const Matrix& right) {
    algebra_.multiply(half_, left, middle_);
    algebra_.multiply(middle_, half_, right);
  }

  TiledAlgebra algebra_;
  Index size_, rows_, columns_;
  Matrix left_, right_, left_transposed_, right_transposed_, middle_, half_;
};

class TriangularMass final : public MassMatrix {
  static constexpr Index kPanel = 8;

 public:
  TriangularMass(const Matrix& factor, Indices entries)
      : entries_(std::move(entries)), dimension_(factor.cols()) {
    const Index rows = (factor.rows() + kPanel - 1) / kPanel * kPanel;
    Matrix padded = Matrix::Zero(rows, rows);
    padded.topLeftCorner(factor.rows(), dimension_) = factor;
    auto panels = std::make_shared<Vector>(rows * (rows + kPanel) / 2);
    double* next = panels->data();
    for (Index i = 0; i < rows; i += kPanel) {
      for (Index j = 0; j <= i; j += kPanel, next += kPanel * kPanel) {
        Block::MapType block(next);
        block = padded.block<kPanel, kPanel>(i, j);
      }
    }
    blocks_ = panels;
    wide_ = Vector::Zero(rows);
    free_ = wide_;
  }

  std::unique_ptr<MassMatrix> clone() const override {
    return std::make_unique<TriangularMass>(*this);
  }
  Index dimension() const override { return dimension_; }

  void pushforward(const Vector& coordinates, Vector& perturbation) override {
    wide_.head(dimension_) = coordinates;
    const double* next = blocks_->data();
    for (Index i = 0; i < free_.size(); i += kPanel) {
      Lanes sums = Lanes::Zero();
      for (Index j = 0; j <= i; j += kPanel, next += kPanel * kPanel) {
        for (Index k = 0; k < kPanel; ++k) {
          sums.col(k % 4) += Column::ConstMapType(next + k * kPanel) * wide_[j + k];
        }
      }
      free_.segment<kPanel>(i) = sums.rowwise().sum();
    }
    perturbation.setZero();
    for (Index k = 0; k < entries_.size(); ++k) perturbation[entries_[k]] = free_[k];
  }

  void pullback(const Vector& gradient, Vector& by_coordinates) override {
    for (Index k = 0; k < entries_.size(); ++k) free_[k] = gradient[entries_[k]];
    for (Index j = 0; j < free_.size(); j += kPanel) {
      Eigen::Matrix<double, kLanes, kPanel> sums = decltype(sums)::Zero();
      for (Index i = j; i < free_.size(); i += kLanes) {
        const Index top = i / kPanel * kPanel;
        const double* rows = blocks_->data() + top * (top + kPanel) / 2 + j * kPanel + (i - top);
        const Part part = free_.segment<kLanes>(i);
#pragma GCC unroll 8
        for (Index k = 0; k < kPanel; ++k) {
          sums.col(k) += Part::ConstMapType(rows + k * kPanel).cwiseProduct(part);
        }
      }
      wide_.segment<kPanel>(j) = sums.colwise().sum().transpose();
    }
    by_coordinates = wide_.head(dimension_);
  }

 private:
  using Block = Eigen::Matrix<double, kPanel, kPanel>;
  using Column = Eigen::Matrix<double, kPanel, 1>;
  using Part = Eigen::Matrix<double, kLanes, 1>;
  using Lanes = Eigen::Matrix<double, kPanel, 4>;  // independent sums hide the FMA latency

  std::shared_ptr<const Vector> blocks_;  // the blocks on and below the diagonal, row by row
  Indices entries_;
  Index dimension_;
  Vector wide_, free_;
};

}  // namespace

std::shared_ptr<MassMatrix> sparse_mass(const Eigen::SparseMatrix<double>& map) {
  return std::make_shared<SparseMass>(map);
}

std::shared_ptr<MassMatrix> kronecker_mass(const Matrix& left, const Matrix& right) {
  return std::make_shared<KroneckerMass>(left, right);
}

std::shared_ptr<MassMatrix> triangular_mass(const Matrix& factor, const Indices& entries) {
  return std::make_shared<TriangularMass>(factor, entries);
}

}  // namespace koopset
