"""What the results of `robust_lqr` and `robust_lqg` share: they run, export and save alike."""

import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..._base import checks as check
from ..._core import native
from ..._linear.system import LinearSystem
from ..._models.model import KoopmanModel
from ..._sets.uncertainty_set import UncertaintySet
from .._bounds import Limits, as_limits
from .._cost import Cost
from .._scenarios import as_scenarios
from .._signals import as_row
from . import archive, c_code, exports
from .actuators import Actuators
from .base import PATIENCE, Controller, infinite_reading, report_silence
from .performance import Performance, performance_table
from .realisation import SparseForm, Status
from .steady import delayed

Judges = UncertaintySet | Sequence[KoopmanModel]


class LinearController(Controller):
    """A subclass has a storable ``_law``, and turns it into a `SparseForm`."""

    _ROWS: ClassVar[tuple[str, str]]  # what the printout calls it and the nominal design
    _law: Any
    model: KoopmanModel
    cost: Cost
    integral: bool

    def __init__(
        self,
        model: KoopmanModel,
        cost: Cost,
        models: Judges,
        validation: Judges | None,
        robust: Performance,
        nominal: Performance,
        seed: int,
        actuators: Actuators,
    ) -> None:
        self.model, self.cost = model, cost
        self.models, self.validation, self.seed = models, validation, seed
        self.robust, self.nominal, self.actuators = robust, nominal, actuators
        self.verdict = ""  # the review's, in one line
        names = np.array(model.input_names, dtype=object)
        self._input_names = tuple(names[actuators.chosen])
        self._disturbance_names = tuple(names[~actuators.chosen])
        self._measured_names = model.state_names + self._disturbance_names
        self._places = np.argsort(~actuators.chosen, kind="stable")
        self._origin = np.zeros(model.n_states)
        self.reset()

    def __repr__(self) -> str:
        kind = type(self).__name__ + (" with integral action" if self.integral else "")
        judged = "the same ones, so with no bound"
        if self.validation is not None:
            judged = f"{len(self.validation)} more"
        return "\n".join([
            f"{kind}, designed on {len(self.models)} models and scored on {judged}",
            *performance_table(dict(zip(self._ROWS, (self.robust, self.nominal), strict=True))),
            "Its own set says little of the plant; control.review tries it on others.",
            *([self.verdict] if self.verdict else []),
        ])  # fmt: skip

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_core"}

    def _realise(self) -> SparseForm:
        raise NotImplementedError

    @cached_property
    def _realisation(self) -> SparseForm:
        return self._realise()

    @cached_property
    def _core(self) -> Any:
        return native.DoubleController(self._realisation)

    @property
    def chosen(self) -> np.ndarray:
        """A mask of the model's inputs that it sets. The others are measured disturbances."""
        return self.actuators.chosen

    @property
    def limits(self) -> Limits:
        """Its bounds."""
        own = self.actuators
        level, rate = (own.lower, own.upper), (own.fall, own.rise)
        return as_limits(self.model, own.chosen, input_bounds=level, rate_bounds=rate)

    @property
    def tracking_system(self) -> LinearSystem:
        """From [outputs; references; disturbances] to all the model's inputs, without limits."""
        own, places = self._realisation.linear(self.model.dt), np.eye(len(self.chosen))
        d = places[:, self.chosen] @ own.d
        d[:, 2 * self.model.n_states :] += places[:, ~self.chosen]
        whole = LinearSystem(own.a, own.b, places[:, self.chosen] @ own.c, d, own.dt)
        return delayed(whole, self.model.feedthrough)

    @property
    def system(self) -> LinearSystem:
        """The part of ``tracking_system`` that closes the loop, from the outputs alone."""
        own, places = self._realisation.linear(self.model.dt, True), np.eye(len(self.chosen))
        c, d = (places[:, self.chosen] @ part for part in (own.c, own.d))
        return delayed(LinearSystem(own.a, own.b, c, d, own.dt), self.model.feedthrough)

    def reset(self) -> None:
        super().reset()
        self._memory: np.ndarray | None = None  # all that the core keeps between samples
        self._waited = 0

    def _resume(self, states: np.ndarray, applied: np.ndarray) -> None:
        self._memory = self._core.memory(applied[-1, self.chosen], None)

    def _idle(self, measured: np.ndarray, known: np.ndarray) -> np.ndarray:
        idle = known.copy()
        idle[self.chosen] = self._realisation.holding(np.append(measured, known[~self.chosen]))
        return idle

    def _step(
        self, measured: Any, reference: Any, previous: Any, forecast: Any, **bounds: Any
    ) -> np.ndarray:
        if self._disturbance_names or forecast is not None:
            measured = self._with_disturbances(measured, forecast)
        row = as_row(measured, "measured", self._measured_names)
        return self._run(row, reference, previous)

    def _run(self, row: np.ndarray, reference: Any, previous: Any) -> np.ndarray:
        if self._memory is None:
            self._memory = self._core.memory(None, None)
        target = self._origin
        if reference is not None:
            target = as_row(reference, "reference", self.model.state_names, series=True)
        if previous is not None:
            previous = self._chosen_part(previous)
        result = self._core.step(self._memory, row, target, previous)
        if result is None:
            self._refuse(row, target, previous)
        status, u = result
        if status:
            self._report(Status(status), row)
        if not (count := len(self._disturbance_names)):
            return u
        whole, last = np.empty(len(u) + count), self._memory[1 : 1 + len(row)][-count:]
        whole[self._places] = np.concatenate([u, last + self._realisation.centre[-count:]])
        return whole

    def _chosen_part(self, previous: Any) -> np.ndarray:
        if self._disturbance_names and np.size(previous) == len(self.chosen):
            return as_row(previous, "previous", self.model.input_names)[self.chosen]
        return as_row(previous, "previous", self._input_names)

    def _with_disturbances(self, measured: Any, forecast: Any) -> Any:
        names = self._disturbance_names
        if not names:
            raise ValueError(
                "forecast was given, but no input is a disturbance; name them with disturbances="
            )
        if forecast is not None:
            outputs = as_row(measured, "measured", self.model.state_names)
            return np.concatenate([outputs, as_row(forecast, "forecast", names, series=True)])
        if np.size(measured) == self.model.n_states and not isinstance(measured, dict):
            raise ValueError(f"forecast is missing; pass the present value of {', '.join(names)}")
        return measured

    @staticmethod
    def _refuse(row: np.ndarray, target: np.ndarray, previous: np.ndarray | None) -> None:
        check.real_array(target, "reference")
        check.real_array(0 if previous is None else previous, "previous")
        raise ValueError(infinite_reading(row))

    def _report(self, status: Status, row: np.ndarray) -> None:
        if status is Status.OVERFLOW:
            raise ValueError(
                f"the controller overflowed at the reading {row}, and will start afresh; the loop "
                "is unstable, or the readings are in other units than the model's"
            )
        self._waited += 1
        if self._waited == PATIENCE:
            report_silence(self._measured_names, row)

    def _judges(self) -> np.ndarray:
        """[K B] of each model of ``validation``, or else of ``models``."""
        pool = as_scenarios(self.models if self.validation is None else self.validation)
        return np.concatenate([pool.operators, pool.input_matrices], axis=2)

    def _response_arguments(self, step: Any, steps: Any, count: int) -> tuple[np.ndarray, int]:
        names, steps = self.model.state_names, check.integer(steps, "steps")
        check.fits_in_memory(count * steps * len(names), "these runs", "shorten them")
        return check.real_array(as_row(step, "step", names, series=True), "step"), steps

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
        if check.flag(limits, "limits"):
            return exports.limited_system(self._deployed())
        return exports.state_space(self._described())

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
        exports.write_mat(path, self._deployed())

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
        return c_code.write(self._deployed(), folder, name, dtype)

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
        parts = {name: getattr(self, name) for name in archive.PARTS}
        archive.write(path, self._law, **parts)

    def _described(self) -> exports.Description:
        return exports.Description(self._realisation, self.model, self.actuators, self.verdict)

    def _deployed(self) -> exports.Description:
        """For the exports that are all of `step`."""
        return self._described()
