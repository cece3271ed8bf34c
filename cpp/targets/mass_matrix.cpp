#include "targets/mass_matrix.hpp"

#include <algorithm>
#include <utility>
#include <vector>

#include "linalg/product.hpp"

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
template <class T>
class TwoSidedProduct {
 public:
  TwoSidedProduct(const Matrix& left, const Matrix& right)
      : x(padded_matrix<T>(left.cols(), right.rows())),
        y(padded_matrix<T>(left.rows(), right.cols())),
        half_(padded_matrix<T>(left.cols(), right.cols())),
        left_(padded(left)),
        right_(padded(right)),
        by_right_(left.cols(), right.cols(), right.rows()),
        by_left_(left.rows(), right.cols(), left.cols()) {}

  void multiply() {
    by_right_.set(half_, x, *right_);
    by_left_.set(y, *left_, half_);
  }

  MatrixOf<T> x, y;

 private:
  static std::shared_ptr<const MatrixOf<T>> padded(const Matrix& a) {
    auto copy = std::make_shared<MatrixOf<T>>(padded_matrix<T>(a.rows(), a.cols()));
    for (Index i = 0; i < a.rows(); ++i) std::copy_n(&a(i, 0), a.cols(), &(*copy)(i, 0));
    return copy;
  }

  MatrixOf<T> half_;
  std::shared_ptr<const MatrixOf<T>> left_, right_;
  ProductOf<T> by_right_, by_left_;
};

struct KroneckerRows {
  std::vector<Index> rows;
  Matrix left, right;  // `left` holds only those rows of U
};

template <class T>
class KroneckerMass final : public MassMatrix {
 public:
  using Factors = std::shared_ptr<const KroneckerRows>;

  [[gnu::cold]] explicit KroneckerMass(const Factors& factors)
      : factors_(factors),
        size_(factors->right.cols()),
        width_(factors->right.rows()),
        forward_(factors->left, factors->right),
        backward_(factors->left.transpose(), factors->right.transpose()) {}

  std::unique_ptr<MassMatrix> clone() const override {
    return std::make_unique<KroneckerMass>(*this);
  }
  std::unique_ptr<MassMatrix> rounded() const override {
    return std::make_unique<KroneckerMass<float>>(factors_);
  }
  Index dimension() const override { return forward_.x.rows() * width_; }

  void pushforward(const Vector& coordinates, Vector& perturbation) override {
    for (Index i = 0; i < forward_.x.rows(); ++i) {
      std::copy_n(coordinates.data() + i * width_, width_, &forward_.x(i, 0));
    }
    forward_.multiply();
    perturbation.setZero();
    for (Index i = 0; i < forward_.y.rows(); ++i) {
      std::copy_n(&forward_.y(i, 0), size_, perturbation.data() + factors_->rows[i] * size_);
    }
  }

  void pullback(const Vector& gradient, Vector& by_coordinates) override {
    for (Index i = 0; i < backward_.x.rows(); ++i) {
      std::copy_n(gradient.data() + factors_->rows[i] * size_, size_, &backward_.x(i, 0));
    }
    backward_.multiply();
    for (Index i = 0; i < backward_.y.rows(); ++i) {
      std::copy_n(&backward_.y(i, 0), width_, by_coordinates.data() + i * width_);
    }
  }

 private:
  Factors factors_;
  Index size_, width_;
  TwoSidedProduct<T> forward_, backward_;
};

// W is stored as the square blocks on and below its diagonal, row by row, and each by columns.
template <class T>
class TriangularMass final : public MassMatrix {
  static constexpr Index kSide = 8;  // as many sums hide the latency of an addition
  static constexpr int kWidth = kTileOf<T>;
  static constexpr Index kPacks = kSide / kWidth;  // in a block's column
  using Stored = typename Register<kWidth, T>::Stored;
  using Lanes = typename Register<kWidth, T>::Type;

 public:
  [[gnu::cold]] TriangularMass(const std::shared_ptr<const Matrix>& factor, Indices entries)
      : factor_(factor),
        entries_(std::move(entries)),
        rows_((factor->rows() + kSide - 1) / kSide * kSide),
        free_(rows_),
        wide_(rows_) {
    auto blocks = std::make_shared<MatrixOf<T>>(MatrixOf<T>::Zero(1, place(rows_, 0)));
    for (Index i = 0; i < factor->rows(); ++i) {
      for (Index j = 0; j <= i && j < factor->cols(); ++j) {
        blocks->data()[place(i, j)] = static_cast<T>((*factor)(i, j));
      }
    }
    blocks_ = blocks;
  }

  std::unique_ptr<MassMatrix> clone() const override {
    return std::make_unique<TriangularMass>(*this);
  }
  std::unique_ptr<MassMatrix> rounded() const override {
    return std::make_unique<TriangularMass<float>>(factor_, entries_);
  }
  Index dimension() const override { return factor_->cols(); }

  void pushforward(const Vector& coordinates, Vector& perturbation) override {
    std::copy_n(coordinates.data(), dimension(), wide_.data());
    const auto* next = reinterpret_cast<const Stored*>(blocks_->data());
    for (Index i = 0; i < rows_; i += kSide) {
      Lanes sums[kSide] = {};
      for (Index j = 0; j <= i; j += kSide) {
#pragma GCC unroll 32
        for (Index k = 0; k < kSide * kPacks; ++k) {
          sums[k % kSide] += next++->lanes * wide_[j + k / kPacks];
        }
      }
#pragma GCC unroll 8
      for (Index k = kSide - 1; k >= kPacks; --k) sums[k - kPacks] += sums[k];
#pragma GCC unroll 8
      for (Index k = 0; k < kPacks; ++k) reinterpret_cast<Stored*>(&free_[i])[k].lanes = sums[k];
    }
    perturbation.setZero();
    for (Index k = 0; k < entries_.size(); ++k) perturbation[entries_[k]] = free_[k];
  }

  void pullback(const Vector& gradient, Vector& by_coordinates) override {
    std::ranges::fill(free_, 0);  // the pushforward of a NaN leaves NaN in the padding
    for (Index k = 0; k < entries_.size(); ++k) free_[k] = static_cast<T>(gradient[entries_[k]]);
    for (Index j = 0; j < dimension(); j += kSide) {
      Lanes sums[kSide] = {};
      for (Index i = j; i < rows_; i += kSide) {
        const auto* block = reinterpret_cast<const Stored*>(blocks_->data() + place(i, j));
        const auto* segment = reinterpret_cast<const Stored*>(&free_[i]);
#pragma GCC unroll 32
        for (Index k = 0; k < kSide * kPacks; ++k) {
          sums[k / kPacks] += block[k].lanes * segment[k % kPacks].lanes;
        }
      }
      T totals[kSide];
#pragma GCC unroll 8
      for (Index k = 0; k < kSide; k += kWidth) {  // a transpose lines each sum's lanes up
        Lanes rows[kWidth];
        std::copy_n(sums + k, kWidth, rows);
        swap_blocks<kWidth / 2>(rows, std::make_integer_sequence<int, kWidth>{});
        for (Index lane = 1; lane < kWidth; ++lane) rows[0] += rows[lane];
        reinterpret_cast<Stored*>(totals + k)->lanes = rows[0];
      }
      std::copy_n(totals, std::min(kSide, dimension() - j), by_coordinates.data() + j);
    }
  }

 private:
  static Index place(Index i, Index j) {
    const Index top = i / kSide * kSide;
    return top * (top + kSide) / 2 + j * kSide + (i - top);
  }

  std::shared_ptr<const Matrix> factor_;
  std::shared_ptr<const MatrixOf<T>> blocks_;
  Indices entries_;
  Index rows_;
  std::vector<T> free_, wide_;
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
  const KroneckerRows factors{rows, packed.topRows(std::ssize(rows)), right};
  return std::make_shared<KroneckerMass<double>>(std::make_shared<KroneckerRows>(factors));
}

std::shared_ptr<MassMatrix> triangular_mass(const Matrix& factor, const Indices& entries) {
  return std::make_shared<TriangularMass<double>>(std::make_shared<Matrix>(factor), entries);
}

}  // namespace koopset
