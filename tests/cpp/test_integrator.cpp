#include <Eigen/LU>

#include "hmc/transition.hpp"
#include "targets/potential.hpp"
#include "targets/region.hpp"
#include "targets/spectral_band.hpp"
#include "testing.hpp"

namespace koopset::testing {
namespace {

// A calibrated chain's target, alone or between the constraints of a narrow spectral band.
struct Target {
  Target(Index size, bool constrained, int order = 2)
      : kernel(koopman(size, order)),
        transform(*kernel, *unit_mass(size)),
        region(transform, constrained ? band(size) : Constraints{}, Shell::kFlow),
        potential(transform, shell),
        start(normal(size * size, 4)) {
    transform.set_scale(0.02);
    expect(region.enter(start.position), "a start inside");
    shell = {transform.distance(start.position, nullptr, Evaluator::kReported).logit(), 0.3};
    start.momentum = normal(size * size, 5);
    potential.evaluate(start);
  }

  Constraints band(Index size) const {
    const double rho = SpectralSolver(size).radius(kernel->settings().nominal);
    return {std::make_shared<SpectralBand>(
        rho - 0.004, rho + 0.004, size, Indices::LinSpaced(size, 0, size - 1), Vector::Ones(size))};
  }

  State flow(State state, double step, int steps) {
    potential.evaluate(state);
    const Path path = leapfrog(potential, region, state, step, steps);
    expect(path.ending == Ending::kComplete, "a complete path");
    reflections = path.reflections;
    return state;
  }

  std::shared_ptr<KoopmanKernel> kernel;
  Transform transform;
  Region region;
  Shell shell{};
  DistancePotential<Shell> potential;
  State start;
  int reflections = 0;
};

const Test retraces("the integrator retraces its path", [] {
  for (const Index size : {2, 3, 8}) {
    for (const bool constrained : {false, true}) {
      Target target(size, constrained);
      State state = target.flow(target.start, 0.05, 40);
      expect((target.reflections > 0) == constrained,
             "reflections just where there are constraints");
      state.momentum = -state.momentum;
      state = target.flow(state, 0.05, 40);
      expect_below((state.position - target.start.position).norm(), 1e-9, "the gap in position");
      expect_below((state.momentum + target.start.momentum).norm(), 1e-9, "the gap in momentum");
    }
  }
});

const Test volume("the integrator preserves volume", [] {
  for (const bool constrained : {false, true}) {
    Target target(2, constrained);
    const auto image = [&](Index k, double nudge) {
      State state = target.start;
      (k < 4 ? state.position : state.momentum)[k % 4] += nudge;
      state = target.flow(state, 0.05, 40);
      return Vector((Vector(8) << state.position, state.momentum).finished());
    };
    Eigen::MatrixXcd jacobian(8, 8);
    for (Index k = 0; k < 8; ++k) jacobian.col(k) = (image(k, 1e-6) - image(k, -1e-6)) / 2e-6;
    expect((target.reflections > 0) == constrained, "reflections just where there are constraints");
    const double determinant =
        std::abs(Eigen::PartialPivLU<Eigen::MatrixXcd>(jacobian).determinant());
    expect_below(std::abs(determinant - 1), 1e-4, "the change in volume");
  }
});

const Test quick("the quick spectral radius is the exact one", [] {
  for (const Index size : {5, 15, 40}) {
    const Indices all = Indices::LinSpaced(size, 0, size - 1);
    SpectralBand band(0, 1, size, all, Vector::Ones(size));
    Vector shift = Vector::Zero(size * size);  // nilpotent, so its squares cancel
    for (Index i = 1; i < size; ++i) shift[i * size + i - 1] = 1;
    expect(std::isnan(band.quick_value(shift * kNaN)), "no radius for a NaN");
    for (const Vector& x : {normal(size * size, 6), shift}) {
      expect_below(std::abs(band.quick_value(x) - band.value(x)), 1e-11, "the gap");
    }
  }
});

const Test energy("the energy error falls as the step squared", [] {
  Target target(3, false);
  const auto error = [&](int steps) {
    return target.flow(target.start, 1.0 / steps, steps).energy() - target.start.energy();
  };
  for (const int steps : {40, 80, 160}) {
    expect_below(std::abs(error(steps) / error(2 * steps) - 4), 0.05, "the ratio's gap from 4");
  }
});

const Test allocation("transitions allocate nothing", [] {
  for (const auto& [size, order] : {std::pair{2, 2}, {5, 4}, {9, 1}, {17, 2}}) {
    Target target(size, true, order);
    Random random(0, 0);
    Hmc hmc(target.potential, target.region, random, target.start.position);
    const long before = allocations();
    int reflections = 0;
    Eigen::internal::set_is_malloc_allowed(false);
    for (int k = 0; k < 50 && reflections == 0; ++k)
      reflections += hmc.advance(0.1, 2).path.reflections;
    Eigen::internal::set_is_malloc_allowed(true);
    const long made = allocations() - before;
    expect(made == 0 && reflections > 0, "reflections without an allocation");
  }
});

// A standard normal on the half line x >= 0, where x² has mean 1 and variance 2.
struct HalfNormal {
  static void evaluate(State& state) {
    state.potential = state.position.squaredNorm() / 2;
    state.gradient = state.position;
  }
  static bool admits(const Vector& /*position*/) { return true; }
  bool drift(State& state, double time, int& /*reflections*/) const {
    state.position += time * state.momentum;
    if (state.position[0] < 0) {
      state.position = -state.position;
      state.momentum = -state.momentum;
    }
    return true;
  }
};

const Test metropolis("the Metropolis step removes the bias of a long step", [] {
  constexpr int kDraws = 40000;
  HalfNormal target;
  Random random(0, 0);
  Hmc hmc(target, target, random, Vector::Ones(1));
  double sum = 0;
  for (int k = 0; k < kDraws; ++k) {
    hmc.advance(1.4, 1);  // unadjusted, this gives a mean of 1 / (1 − 1.4² / 4) = 1.96
    sum += hmc.state().position.squaredNorm();
  }
  constexpr double kCorrelationTime = 3;
  expect_below(std::abs(sum / kDraws - 1), 4 * std::sqrt(2 * kCorrelationTime / kDraws),
               "the bias");
});

const Test wrong_force("a wrong force leaves the law exact", [] {
  constexpr int kDraws = 40000;
  struct TooWeak {  // the force of a normal law with twice the variance
    static void evaluate(State& state) {
      state.potential = state.position.squaredNorm() / 4;
      state.gradient = state.position / 2;
    }
  } force;
  HalfNormal target;
  Random random(0, 0);
  Metropolis ends(Vector::Ones(1));
  TooWeak::evaluate(ends.state);
  ends.state.potential = 0.5;
  double sum = 0;
  for (int k = 0; k < kDraws; ++k) {
    ends.propose(random);
    const Path path = leapfrog(force, target, ends.proposal, 0.4, 3);
    ends.proposal.potential = ends.proposal.position.squaredNorm() / 2;
    ends.decide(path, target);
    sum += ends.state.position.squaredNorm();
  }
  constexpr double kCorrelationTime = 4;
  expect_below(std::abs(sum / kDraws - 1), 4 * std::sqrt(2 * kCorrelationTime / kDraws),
               "the bias");
});

}  // namespace
}  // namespace koopset::testing
