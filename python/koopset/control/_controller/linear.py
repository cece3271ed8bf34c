"""What the results of `robust_lqr` and `robust_lqg` share: they run, export and save alike."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks as check
from ..._base.records import storable
from ..._core import native
from ..._io.write import write_variables
from ..._linear.system import LinearSystem
from ..._models.model import KoopmanModel
from ..._sets.exports import labels
from ..._sets.storage import packed, write_with_model
from ..._sets.uncertainty_set import UncertaintySet
from .._bounds import Actuators, Limits
from .._cost import Cost, weights_of
from .._scenarios import as_scenarios
from .._signals import as_row, require_forecast
from .base import Controller, refuse_infinite
from .c_code import write_c
from .realisation import SparseForm, weights
from .steady import Point, delayed

Judges = UncertaintySet | Sequence[KoopmanModel]
_CONFIDENCE = 0.95
_WAITING, _OVERFLOW = 1, 2  # the core's statuses of a step


@storable("performance")
@dataclass(frozen=True)
class Performance:
    """Costs are multiples of the nominal design's on the nominal model."""

    share: float  # of the models that it stabilises
    bound: float | None  # Clopper and Pearson's lower bound on it; None on the design's own models
    cost: float  # the median, where an unstable model costs infinity
    nominal_cost: float

    @classmethod
    def of(cls, costs: np.ndarray, nominal_cost: float, independent: int) -> "Performance":
        from scipy.special import betaincinv

        share = float(np.isfinite(costs).mean())
        stable, bound = share * independent, 0.0 if independent else None
        if stable:
            bound = float(betaincinv(stable, independent - stable + 1, 1 - _CONFIDENCE))
        return cls(share, bound, float(np.median(costs)), float(nominal_cost))


@dataclass(eq=False, repr=False)
class LinearController(Controller):
    """Its fields are what its file holds. The law is a storable record with a ``realisation``."""

    _law: Any
    cost: Cost
    models: Judges
    validation: Judges | None
    robust: Performance
    nominal: Performance
    seed: int
    model: KoopmanModel
    actuators: Actuators
    verdict: str = ""  # the review's, in one line
    _ROWS: ClassVar[tuple[str, str]]  # what the printout calls it and the nominal design

    def __post_init__(self) -> None:
        self.integral: bool = self._law.integral
        self._origin = np.zeros(self.model.n_states)
        self.reset()

    def __repr__(self) -> str:
        """Costs come first, since the share of its own set that a design holds says little."""
        kind = type(self).__name__ + (" with integral action" if self.integral else "")
        fresh = self.validation
        judged = f"{len(fresh)} more" if fresh else "the same ones, so with no bound"
        lines = [
            f"{kind}, designed on {len(self.models)} models and scored on {judged}",
            "             median cost  on the model  own set held",
        ]
        for name, x in zip(self._ROWS, (self.robust, self.nominal), strict=True):
            lines.append(f"{name:11}  {x.cost:11.2f}  {x.nominal_cost:12.2f}  {x.share:12.1%}")
        lines.append("Its own set says little of the plant; control.review tries it on others.")
        return "\n".join([*lines, self.verdict]).strip()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_core"}

    @cached_property
    def _form(self) -> SparseForm:
        return self._law.realisation(self.model, self.actuators)

    @cached_property
    def _core(self) -> Any:
        return native.DoubleController(self._form)

    @property
    def chosen(self) -> np.ndarray:
        """A mask of the model's inputs that it sets. The others are measured disturbances."""
        return self.actuators.chosen

    @property
    def limits(self) -> Limits:
        """Its bounds."""
        return self.actuators.limits(self.model)

    @property
    def tracking_system(self) -> LinearSystem:
        """From [outputs; references; disturbances] to all the model's inputs, without limits."""
        form = self._form
        return delayed(form.linear(form.y, form.r, form.d), self.model.feedthrough)

    @property
    def system(self) -> LinearSystem:
        """The part of ``tracking_system`` that closes the loop, from the outputs alone."""
        return delayed(self._form.linear(self._form.y), self.model.feedthrough)

    def reset(self) -> None:
        super().reset()
        self._memory: Any = None  # all that the core keeps between samples

    def _resume(self, states: np.ndarray, applied: np.ndarray) -> None:
        self._memory = self._core.memory(applied[-1, self.chosen], None)

    def _holding(self) -> tuple[Point, np.ndarray]:
        form = self._form
        return form.point, weights(form.all_inputs(form.rest), form.y, form.d)

    def _step(
        self, measured: Any, reference: Any, previous: Any, forecast: Any, **bounds: Any
    ) -> np.ndarray:
        outputs, others = self.model.state_names, self._form.disturbance_names
        if forecast is not None:
            require_forecast(forecast, others)
            present = as_row(forecast, "forecast", others, series=True)
            measured = np.concatenate([as_row(measured, "measured", outputs), present])
        elif others and np.size(measured) == len(outputs) and not isinstance(measured, dict):
            require_forecast(forecast, others)
        return self._run(as_row(measured, "measured", outputs + others), reference, previous)

    def _run(self, row: np.ndarray, reference: Any, previous: Any) -> np.ndarray:
        """One step of the core, on all the measured signals."""
        model, form, target = self.model, self._form, self._origin
        count = len(form.disturbance_names)
        if self._memory is None:
            self._memory = self._core.memory(None, None)
        if reference is not None:
            target = as_row(reference, "reference", model.state_names, series=True)
        if previous is not None:
            if count and np.size(previous) == len(form.chosen):
                previous = as_row(previous, "previous", model.input_names)[form.chosen]
            previous = as_row(previous, "previous", form.input_names)
        if (result := self._core.step(self._memory, row, target, previous)) is None:
            refuse_infinite(row)  # the core has met a number that one of these refuses
            check.real_array(target, "reference")
            check.real_array(previous, "previous")
        status, u = result
        if status == _OVERFLOW:
            raise ValueError(
                f"the controller overflowed at the reading {row}, and will start afresh; the loop "
                "is unstable, or the readings are in other units than the model's"
            )
        if status == _WAITING:
            self._wait(model.state_names + form.disturbance_names, row)
        if not count:
            return u
        whole = np.empty(len(form.chosen))  # with the disturbances as the core has kept them
        whole[form.chosen] = u
        whole[~form.chosen] = (self._memory[1 : 1 + len(row)] + form.centre)[-count:]
        return whole

    def _loops(self, plants: np.ndarray, step: np.ndarray, nominal: bool) -> LinearSystem:
        """For a stack of [K B], from the size of a ``step`` of the set point to the outputs."""
        raise NotImplementedError

    def poles(self, *, nominal: bool = False) -> np.ndarray:
        """The closed loop's eigenvalues on each model of ``validation``, or else of ``models``.

        Parameters
        ----------
        nominal
            For a result of `robust_lqr`, close the loops with nominal LQR instead.

        Returns
        -------
        ndarray
            Complex, a row for each model. A constant observable's 1 is left out.

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0).poles().shape
        (500, 1)
        """
        plants = as_scenarios(self.validation or self.models).plants
        return self._loops(plants, self._origin, nominal).poles().astype(complex)

    def step_responses(self, step: ArrayLike, steps: int, *, nominal: bool = False) -> np.ndarray:
        """How the state of each model in `poles` moves from rest, when the set point jumps.

        Parameters
        ----------
        step
            The change of the set point, (states,).
        steps
            How long to follow it.
        nominal
            As in `poles`.

        Returns
        -------
        ndarray
            (models, steps + 1, states), the change, without limits. An unstable run may reach NaN.

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(input=1), integral=True, seed=0)
        >>> print(np.median(feedback.step_responses(2, 100)[:, -1]).round(3))
        2.0
        """
        plants, names = as_scenarios(self.validation or self.models).plants, self.model.state_names
        change = check.real_array(as_row(step, "step", names, series=True), "step")
        steps = check.integer(steps, "steps")
        check.fits_in_memory(len(plants) * steps * len(names), "these runs", "shorten them")
        return self._loops(plants, change, nominal).simulate(np.ones((steps + 1, 1)))

    def to_control(self, *, limits: bool = False) -> Any:
        """The controller as a discrete python-control system. By default it has no limits.

        Its inputs are the measured outputs, their set points, named like ``x0_ref``, and any
        measured disturbances. Its outputs are the inputs that it sets, and it carries its own sign.
        For a model with feedthrough it acts a sample after it reads, as `step` does.

        Parameters
        ----------
        limits
            False gives a ``StateSpace`` in changes from an equilibrium, which is the controller
            only while no bound acts: clipping its output winds it up. A gain's nonlinear
            observables are further inputs. True gives a ``NonlinearIOSystem`` that is `step`
            itself, in the plant's own units, with the bounds, the anti-windup and lost readings.
            Its zero state is a reset.

        Returns
        -------
        control.StateSpace or control.NonlinearIOSystem

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0)
        >>> feedback.to_control().input_labels  # doctest: +SKIP
        ['x0', 'x0_ref']
        """
        control, (own, names) = check.optional("control", "control"), self._form.exported()
        outputs = labels(self._form.input_names)
        naming = {"inputs": labels(names), "outputs": outputs, "dt": own.dt or True}
        if not check.flag(limits, "limits"):
            return control.ss(own.a, own.b, own.c, own.d, **naming, remove_useless_states=False)
        form, core = self._deployed(), self._core
        (centre, lower, upper), size = form.channels.T[:3], len(core.memory(None, None))

        def update(time: float, state: np.ndarray, signals: np.ndarray, params: Any) -> np.ndarray:
            """The state is the core's memory, and then the input that it last gave."""
            memory = state[:size].astype(float)
            y, r, d = np.split(signals, [form.outputs, 2 * form.outputs])
            if (result := core.step(memory, np.append(y, d), r, None)) is None:
                raise ValueError(
                    f"the controller's signals are {signals}; only a reading may be NaN"
                )
            return np.append(memory, result[1] - centre)

        def output(time: float, state: np.ndarray, signals: np.ndarray, params: Any) -> np.ndarray:
            latest = state if form.model.feedthrough else update(time, state, signals, params)
            return (centre + latest[size:]).clip(lower, upper)

        return control.nlsys(update, output, states=size + len(centre), **naming)

    def to_mat(self, path: str | os.PathLike[str]) -> None:
        """Write the matrices of `to_control` to a MATLAB file, for ``ss(A, B, C, D, dt)``.

        It also holds the signals' names, the bounds, and the point ``input_offset`` and
        ``output_offset`` that the system's signals are changes from.

        Parameters
        ----------
        path
            Where to write it.

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0).to_mat("controller.mat")
        """
        form = self._deployed()
        own, names = form.exported()
        write_variables(
            path,
            own.dt,
            A=own.a,
            B=own.b,
            C=own.c,
            D=own.d,
            input_names=tuple(names),
            output_names=form.input_names,
            input_offset=np.append(form.centre[: form.outputs], form.centre),
            output_offset=form.channels[:, 0],
            input_bounds=form.channels[:, 1:3],
            rate_bounds=form.channels[:, 3:],
        )

    def to_c(
        self, folder: str | os.PathLike[str], name: str = "controller", dtype: Any = "float64"
    ) -> tuple[Path, Path]:
        """Write `step` as two C99 files, with no heap, no global state and no dependency.

        The header lists the signals. ``name_self_test()`` replays recorded values on the target.

        Parameters
        ----------
        folder
            Where ``name.h`` and ``name.c`` go. It is made if need be.
        name
            A C identifier, which begins every name in the code.
        dtype
            "float64" or "float32". It warns if single precision would change the loop.

        Returns
        -------
        header, source : pathlib.Path

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> feedback = ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0)
        >>> [path.name for path in feedback.to_c("firmware", dtype="float32")]
        ['controller.h', 'controller.c']
        """
        return write_c(self._deployed(), self.verdict, folder, name, dtype)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to an .npz file that `koopset.load` reads, with its model and its sets.

        Parameters
        ----------
        path
            Where to write it. One that ends in .mat gets `to_mat` instead. The state of a run is
            not saved.

        Examples
        --------
        >>> model = ks.KoopmanModel([[0.9]], [0.5])
        >>> ks.control.robust_lqr(model, ks.control.Cost(input=1), seed=0).save("controller.npz")
        """
        if os.fspath(path).lower().endswith(".mat"):
            return self.to_mat(path)
        model, parts = self.model, {part.name: getattr(self, part.name) for part in fields(self)}
        parts["cost"] = weights_of(self.cost, model)
        for name in ("models", "validation"):
            if isinstance(models := parts[name], UncertaintySet):
                parts[name] = packed(vars(models))
                if models.model is model:  # which the file holds anyway
                    parts[name]["model"] = None
            elif models:
                parts[name] = as_scenarios(models).plants
        write_with_model(path, "controller", parts)

    def _deployed(self) -> SparseForm:
        """For the exports that are all of `step`."""
        if self._form.told_names:
            raise ValueError(
                "this gain acts on nonlinear observables, which only step and input can compute; "
                "design with robust_lqg, or on a linear model"
            )
        return self._form
