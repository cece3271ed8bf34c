#include "targets/mass_matrix.hpp"

#include <algorithm>
#include <utility>
#include <vector>

#include "linalg/product.hpp"
#include "targets/factorizations.hpp"

namespace koopset {
namespace {

class SparseMass final : public MassMatrix {
 public:
  struct Columns {
    Vector values;
    Indices entries;
    Indices starts;
  };

  explicit SparseMass(const Columns& columns) : columns_(std::make_shared<Columns>(columns)) {}

  std::unique_ptr<MassMatrix> clone() const override { return std::make_unique<SparseMass>(*this); }
  Index dimension() const override { return columns_->starts.size() - 1; }

  void pushforward(const Vector& coordinates, Vector& perturbation) override {
    const auto& [values, entries, starts] = *columns_;
    perturbation.setZero();
    for (Index j = 0; j < dimension(); ++j) {
      for (Index k = starts[j]; k < starts[j + 1]; ++k) {
        perturbation[entries[k]] += values[k] * coordinates[j];
      }
    }
  }

  void pullback(const Vector& gradient, Vector& by_coordinates) override {
    const auto& [values, entries, starts] = *columns_;
    for (Index j = 0; j < dimension(); ++j) {
      double sum = 0;
      for (Index k = starts[j]; k < starts[j + 1]; ++k) sum += values[k] * gradient[entries[k]];
      by_coordinates[j] = sum;
    }
  }

 private:
  std::shared_ptr<const Columns> columns_;
};

// y = left x right, where the caller fills the rows of x and reads those of y.
class TwoSidedProduct {
 public:
  TwoSidedProduct(const Matrix& left, const Matrix& right)
      : x(padded_matrix(left.cols(), right.rows())),
        y(padded_matrix(left.rows(), right.cols())),
        half_(padded_matrix(left.cols(), right.cols())),
        left_(std::make_shared<Matrix>(padded_copy(left))),
        right_(std::make_shared<Matrix>(padded_copy(right))),
        by_right_(left.cols(), right.cols(), right.rows()),
        by_left_(left.rows(), right.cols(), left.cols()) {}

  void multiply() {
    by_right_.set(half_, x, *right_);
    by_left_.set(y, *left_, half_);
  }

  Matrix x, y;

 private:
  Matrix half_;
  std::shared_ptr<const Matrix> left_, right_;
  Product by_right_, by_left_;
};

class KroneckerMass final : public MassMatrix {
 public:
  // `left` holds only the given rows of U.
  KroneckerMass(std::vector<Index> rows, const Matrix& left, const Matrix& right)
      : rows_(std::move(rows)),
        size_(right.cols()),
        width_(right.rows()),
        forward_(left, right),
        backward_(left.transpose(), right.transpose()) {}

  std::unique_ptr<MassMatrix> clone() const override {
    return std::make_unique<KroneckerMass>(*this);
  }
  Index dimension() const override { return forward_.x.rows() * width_; }

  void pushforward(const Vector& coordinates, Vector& perturbation) override {
    for (Index i = 0; i < forward_.x.rows(); ++i) {
      std::copy_n(coordinates.data() + i * width_, width_, &forward_.x(i, 0));
    }
    forward_.multiply();
    perturbation.setZero();
    for (Index i = 0; i < forward_.y.rows(); ++i) {
      std::copy_n(&forward_.y(i, 0), size_, perturbation.data() + rows_[i] * size_);
    }
  }

  void pullback(const Vector& gradient, Vector& by_coordinates) override {
    for (Index i = 0; i < backward_.x.rows(); ++i) {
      std::copy_n(gradient.data() + rows_[i] * size_, size_, &backward_.x(i, 0));
    }
    backward_.multiply();
    for (Index i = 0; i < backward_.y.rows(); ++i) {
      std::copy_n(&backward_.y(i, 0), width_, by_coordinates.data() + i * width_);
    }
  }

 private:
  std::vector<Index> rows_;
  Index size_, width_;
  TwoSidedProduct forward_, backward_;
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
    wide_.setZero();  // the pullback of a NaN leaves NaN in the padding
    wide_.head(dimension_) = coordinates;
    const double* next = blocks_->data();
    for (Index i = 0; i < free_.size(); i += kPanel) {
      Sums sums = Sums::Zero();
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
    free_.setZero();
    for (Index k = 0; k < entries_.size(); ++k) free_[k] = gradient[entries_[k]];
    for (Index j = 0; j < free_.size(); j += kPanel) {
      Eigen::Matrix<double, kLanes, kPanel> sums = decltype(sums)::Zero();
      for (Index i = j; i < free_.size(); i += kLanes) {
        const Index top = i / kPanel * kPanel;
        const double* rows = blocks_->data() + top * (top + kPanel) / 2 + j * kPanel + (i - top);
        const Segment segment = free_.segment<kLanes>(i);
#pragma GCC unroll 8
        for (Index k = 0; k < kPanel; ++k) {
          sums.col(k) += Segment::ConstMapType(rows + k * kPanel).cwiseProduct(segment);
        }
      }
      wide_.segment<kPanel>(j) = sums.colwise().sum().transpose();
    }
    by_coordinates = wide_.head(dimension_);
  }

 private:
  using Block = Eigen::Matrix<double, kPanel, kPanel>;
  using Column = Eigen::Matrix<double, kPanel, 1>;
  using Segment = Eigen::Matrix<double, kLanes, 1>;
  using Sums = Eigen::Matrix<double, kPanel, 4>;  // independent sums hide the FMA latency

  std::shared_ptr<const Vector> blocks_;  // the blocks on and below the diagonal, row by row
  Indices entries_;
  Index dimension_;
  Vector wide_, free_;
};

}  // namespace

std::shared_ptr<MassMatrix> sparse_mass(const Vector& values, const Indices& entries,
                                        const Indices& starts) {
  return std::make_shared<SparseMass>(SparseMass::Columns{values, entries, starts});
}

std::shared_ptr<MassMatrix> kronecker_mass(const Matrix& left, const Matrix& right) {
  std::vector<Index> rows;
  Matrix packed(left.rows(), left.cols());
  for (Index i = 0; i < left.rows(); ++i) {
    packed.row(std::ssize(rows)) = left.row(i);
    if (left.row(i).any() || (rows.empty() && i + 1 == left.rows())) rows.push_back(i);
  }
  return std::make_shared<KroneckerMass>(rows, packed.topRows(std::ssize(rows)), right);
}

std::shared_ptr<MassMatrix> triangular_mass(const Matrix& factor, const Indices& entries) {
  return std::make_shared<TriangularMass>(factor, entries);
}

}  // namespace koopset
