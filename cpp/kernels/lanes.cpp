// The Koopman kernel of several tiny matrices at once, each in its own lane of the registers. One
// such matrix alone leaves most lanes empty, and waits for each product in turn.
#include <cmath>
#include <vector>

#include "kernels/iterated_sum.hpp"
#include "kernels/koopman.hpp"

namespace koopset {
namespace {

template <Index N>
struct LaneAlgebra {
  using Scalar = double;

  // Entry-wise work sees it as plain numbers.
  struct Square {
    using Scalar = double;
    static constexpr Index rows() { return N; }
    static constexpr Index size() { return N * N * kLanes; }
    double* data() { return reinterpret_cast<double*>(entries); }
    const double* data() const { return reinterpret_cast<const double*>(entries); }
    Pack& operator()(Index i, Index j) { return entries[i * N + j]; }
    const Pack& operator()(Index i, Index j) const { return entries[i * N + j]; }

    Pack entries[N * N];
  };

  Square zero() const { return {}; }
  void transpose(Square& c, const Square& a) const { transpose_entries(c, a); }
  void multiply(Square& c, const Square& a, const Square& b) const { product<false>(c, a, b); }
  void multiply_add(Square& c, const Square& a, const Square& b) const { product<true>(c, a, b); }
  void symmetric_multiply_add(Square& c, const Square& a, const Square& b) const {
    product<true>(c, a, b);
  }

  // The same matrix in every lane. Empty entries give zero.
  [[gnu::cold]] static Square repeated(const Matrix& entries) {
    Square square{};
    for (Index k = 0; k < entries.size(); ++k) square.entries[k] += entries.data()[k];
    return square;
  }

  template <bool Add>
  static void product(Square& __restrict c, const Square& a, const Square& b) {
#pragma GCC unroll 4
    for (Index i = 0; i < N; ++i) {
#pragma GCC unroll 4
      for (Index j = 0; j < N; ++j) {
        Pack sum = Add ? c(i, j) + a(i, 0) * b(0, j) : a(i, 0) * b(0, j);
#pragma GCC unroll 4
        for (Index k = 1; k < N; ++k) sum += a(i, k) * b(k, j);
        c(i, j) = sum;
      }
    }
  }
};

template <Index N>
class KoopmanLanes final : public LaneWorkspace {
  using Square = typename LaneAlgebra<N>::Square;

 public:
  [[gnu::cold]] explicit KoopmanLanes(const KoopmanSettings& settings)
      : order_(settings.order),
        whitens_(settings.whitens),
        decay_(std::exp(-settings.discount / 2)),
        initial_(algebra_.repeated(settings.initial)),
        readout_(algebra_.repeated(settings.readout)),
        center_(algebra_.repeated(whitened_nominal(settings))),
        scratch_(algebra_.zero()),
        sum_(algebra_, center_, std::nullopt, settings.horizons),
        horizons_(settings.horizons.size()) {
    sum_.forward();
    for (std::size_t h = 0; h < horizons_.size(); ++h) minors(sum_.at(h).own, horizons_[h].nominal);
  }

  // cos² is the product over the horizons of cross² / (own nominal), each being its e_m.
  void distance(const Pack* change, Pack* gradient, Distances& found) override {
    Square& a = sum_.argument();
    for (Index k = 0; k < N * N; ++k) a.entries[k] = decay_ * change[k];
    if (whitens_) sandwich(readout_, a, initial_);
    for (Index k = 0; k < N * N; ++k) a.entries[k] += center_.entries[k];
    sum_.forward();
    Pack cosine_squared = Pack{} + 1;
    for (std::size_t h = 0; h < horizons_.size(); ++h) {
      auto& [own, cross, nominal] = horizons_[h];
      minors(sum_.at(h).own, own);
      minors(sum_.at(h).cross, cross);
      cosine_squared *= cross * cross / (own * nominal);
    }
    found = {1 - cosine_squared, cosine_squared};
    for (std::size_t h = 0; h < horizons_.size(); ++h) {
      auto& sums = sum_.at(h);
      derivative(sums.own, 2 * cosine_squared / horizons_[h].own, sums.by_own);
      derivative(sums.cross, -2 * cosine_squared / horizons_[h].cross, sums.by_cross);
    }
    Square& result = sum_.backward();
    if (whitens_) sandwich(initial_, result, readout_);
    for (Index i = 0; i < N; ++i) {
      for (Index j = 0; j < N; ++j) gradient[i * N + j] = decay_ * result(j, i);
    }
  }

 private:
  struct Horizon {
    Pack own, cross, nominal;
  };

  void sandwich(const Square& left, Square& middle, const Square& right) {
    algebra_.multiply(scratch_, left, middle);
    algebra_.multiply(middle, scratch_, right);
  }

  void minors(const Square& m, Pack& value) const {
    Pack trace = {};
    Pack second = {};
    for (Index i = 0; i < N; ++i) {
      second += trace * m(i, i);
      for (Index j = 0; j < i; ++j) second -= m(i, j) * m(j, i);
      trace += m(i, i);
    }
    value = order_ == 1 ? trace : second;
  }

  // weight (∂e_m/∂M)ᵀ, which is 1 for the first order and tr M − M for the second.
  void derivative(const Square& m, const Pack& weight, Square& out) const {
    const Pack slope = order_ == 1 ? Pack{} : weight;
    Pack diagonal = order_ == 1 ? weight : Pack{};
    for (Index i = 0; i < N; ++i) diagonal += slope * m(i, i);
    for (Index k = 0; k < N * N; ++k) out.entries[k] = -slope * m.entries[k];
    for (Index i = 0; i < N; ++i) out(i, i) += diagonal;
  }

  LaneAlgebra<N> algebra_;
  int order_;
  bool whitens_;
  double decay_;
  Square initial_, readout_, center_, scratch_;
  IteratedSum<LaneAlgebra<N>> sum_;
  std::vector<Horizon> horizons_;
};

}  // namespace

// A long sum ends once its powers have died out, and that would tie each lane to the others.
std::unique_ptr<LaneWorkspace> KoopmanKernel::lanes() const {
  const bool plain = settings_.initial.size() + settings_.readout.size() == 0;
  if (settings_.order > 2 || !(plain || settings_.whitens) ||
      settings_.horizons.back() > SumPlan::kLong) {
    return nullptr;
  }
  switch (settings_.nominal.rows()) {  // from 4 on, one matrix's own rows fill the registers
    case 2:
      return std::make_unique<KoopmanLanes<2>>(settings_);
    case 3:
      return std::make_unique<KoopmanLanes<3>>(settings_);
    default:
      return nullptr;
  }
}

}  // namespace koopset
