"""The paper's active-learning loop."""

import copy
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._progress import progress_bar, showing
from .._tensors import as_tensor
from ..ensemble import source_of
from ..models.base import Model
from ..models.internals import posterior_of
from .request import SelectionOptions, refuse_batch
from .select import check_anchored, check_count, choose


class LearningStep(NamedTuple):
    """One reading, and the state of the model after it.

    The last three fields are None until the refit is done.
    """

    position: Tensor  # (d,)
    reading: float  # NaN if missing
    sensors: int  # how many sensors the model has with this one
    max_stddev: float | None = None
    rms_stddev: float | None = None
    score: Any = None


class ActiveLearner:
    """Select a sensor, read it, refit, and repeat: the paper's Algorithm 1.

    Use it when each reading can be taken before the next place is chosen. Whatever stops `run`,
    an error or an interrupt, the readings taken stay in `history` and `model`, and a further
    `run` resumes. `measure`, `refit` and `score` are attributes, and may be changed in between.

    Args:
        model: A PhIKGP or HybridGP, with or without readings. It is copied, and stays unchanged.
        measure: Maps a position, a tensor (d,), to one number, or to NaN for a missing reading.
        criterion, candidates, allowed, weights, cost, min_spacing: As for `select_sensors`.
        noise: The new readings' variance, for a model whose noise is fixed. It is needed if the
            model has one for each sensor.
        refit: Call `fit` after each reading.
        score: A function of the model, such as its error against a known truth, for `history`.

    Attributes:
        history: A named tuple for each reading, with its `position` (d,), the `reading`, the number
            of `sensors` so far, `max_stddev`, `rms_stddev` and `score`. The standard deviations are
            taken where `weights` is positive. In a stack they are relative to each variable's prior
            spread.

    Raises:
        TypeError: If `model` is not a PhIKGP or a HybridGP, or `measure` or `score` is no function.
        ValueError: If the model is a batch, `noise` does not suit the model's noise, or an option
            is one that `select_sensors` refuses.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import ActiveLearner, Ensemble, PhIKGP
        >>> grid = np.linspace(0, 1, 50)
        >>> truth, *runs = np.random.default_rng(0).normal(size=(31, 50)).cumsum(-1)
        >>> ensemble = Ensemble.from_grid(runs, [grid])  # 30 runs on 50 nodes
        >>> def measure(position):
        ...     return np.interp(position.item(), grid, truth)
        >>> learner = ActiveLearner(PhIKGP(grid[:1], truth[:1], ensemble), measure)
        >>> model = learner.run(budget=4)  # the first sensor counts
        >>> [step.sensors for step in learner.history]
        [2, 3, 4]
    """

    def __init__(
        self,
        model: Model,
        measure: Callable[[Tensor], Any],
        *,
        criterion: str = "variance",
        candidates: Any = None,
        allowed: Any = None,
        weights: Any = None,
        cost: Any = None,
        min_spacing: Any = None,
        noise: Any = None,
        refit: bool = True,
        score: Callable[[Any], Any] | None = None,
    ) -> None:
        _check_arguments(model, measure, noise, score)
        with torch.no_grad():
            self._options = SelectionOptions(
                source_of(model.ensemble),
                criterion,
                candidates=candidates,
                allowed=allowed,
                weights=weights,
                cost=cost,
                min_spacing=min_spacing,
                noise=noise,
            )
            self._region = self._options.region
        self.measure, self.refit, self.score = measure, refit, score
        self.history: list[LearningStep] = []
        self._model = _copy(model).eval()
        with torch.no_grad():
            refuse_batch(posterior_of(self._model).mean_shape)
        self._initial_count = model.train_targets.shape[-1]
        # The latest reading and the index of its place, until it is recorded and the refit is done.
        self._pending: tuple[int, LearningStep] | None = None

    @property
    def model(self) -> Model:
        """The model with every reading so far."""
        if self._pending is not None and self._count < self._pending[1].sensors:
            index, step = self._pending
            noise, old = self._options.noise, self._model.train_inputs[0]
            # Old sensors keep their dtype, which tells the domain how much rounding to forgive.
            x = step.position.to(old.dtype) if len(old) else step.position
            self._model = self._model.get_fantasy_model(
                x[None], [step.reading], noise=None if noise is None else noise[index]
            )
        return self._model

    @property
    def _count(self) -> int:
        return self._model.train_targets.shape[-1]

    def run(
        self, budget: int | None = None, tolerance: float | None = None, *, progress: bool = True
    ) -> Model:
        """Take readings until either limit is met.

        Args:
            budget: The most sensors in all, counting the model's first ones and missing readings.
            tolerance: Stop once the largest predicted standard deviation is at most this.
            progress: Show a progress bar once the loop has run for two seconds.

        Returns:
            The model with every reading so far, which is also `model`.

        Raises:
            ValueError: If neither limit is given or one is invalid, if no candidate is left, or if
                `measure` returns anything but one finite number or NaN.
        """
        self._check_limits(budget, tolerance)
        self._finish_step()
        largest = self._stddevs()[0]
        with showing(progress), progress_bar("Measuring", " sensors", budget, self._count) as bar:
            while budget is None or self._count < budget:
                if tolerance is not None and largest <= tolerance:
                    break
                with torch.no_grad():
                    (index,) = choose(self._model, self._options, 1)
                position = self._options.places.x[index].clone()
                reading = _as_reading(self.measure(position.clone()), position)
                if not self._model.observations.robust:
                    layout, value = self._options.source.layout, position.new_tensor([reading])
                    layout.check_bounds(
                        layout.variable(position[None]), value, "What measure gives"
                    )
                self._pending = index, LearningStep(position, reading, self._count + 1)
                self._finish_step()
                largest = self.history[-1].max_stddev or 0.0
                bar.set_postfix(max_stddev=f"{largest:.3g}", refresh=False)
                bar.update()
        return self._model

    def _finish_step(self) -> None:
        """Records the pending reading and refits. After an interruption it can be called again."""
        if self._pending is None:
            return
        step = self._pending[1]
        if not self.history or self.history[-1].sensors < step.sensors:
            self.history.append(step)
        model = self.model
        if self.refit and not math.isnan(step.reading):
            model.fit(progress=False)
        largest, rms = self._stddevs()
        score = None if self.score is None else self.score(self._model)
        self.history[-1] = step._replace(max_stddev=largest, rms_stddev=rms, score=score)
        self._pending = None

    def _stddevs(self) -> tuple[float, float]:
        """The largest and the root mean square standard deviation over the region of interest."""
        places, weights = self._region
        with torch.no_grad():
            posterior = posterior_of(self._model, warn=True)
            layout = places.source.layout
            # A single warped field is reported in its physical units. A stack is reported relative
            # to each variable's prior spread, so it stays in the warped units.
            if layout.warped and not layout.names:
                moments = places.evaluate(lambda at: torch.stack(posterior.predict(at)))
                variance = layout.physical(places.variable, *moments)[1].square()
            else:
                variance = places.evaluate(posterior.diagonal) / places.scale
        variance = variance.masked_fill(weights == 0, 0.0)
        return float(variance.max().sqrt()), float((weights @ variance / weights.sum()).sqrt())

    def _check_limits(self, budget: Any, tolerance: Any) -> None:
        if budget is None and tolerance is None:
            raise ValueError("run() needs a budget, a tolerance or both, to know when to stop.")
        if budget is not None:
            check_count(budget, "budget")
            if budget < self._initial_count:
                raise ValueError(
                    f"budget counts all sensors, and the model began with {self._initial_count}, "
                    f"got {budget}. For {budget} more, pass budget={self._count + budget}."
                )
        if tolerance is not None and not (isinstance(tolerance, numbers.Real) and tolerance > 0):  # type: ignore[operator]
            raise ValueError(f"tolerance must be a positive standard deviation, got {tolerance!r}.")


def _copy(model: Model) -> Model:
    """A deep copy. The training data are detached, since a tensor in a graph cannot be copied."""
    x, y = model.train_inputs[0], model.train_targets
    return copy.deepcopy(model, {id(x): x.detach().clone(), id(y): y.detach().clone()})


def _check_arguments(model: Any, measure: Any, noise: Any, score: Any) -> None:
    if not (isinstance(model, Model) and hasattr(model, "get_fantasy_model")):
        raise TypeError(
            f"model must be a PhIKGP or a HybridGP, got {type(model).__name__}. To start without "
            "readings, pass PhIKGP(None, None, ensemble)."
        )
    if not callable(measure):
        raise TypeError(f"measure must be a function of a position, got {type(measure).__name__}.")
    if score is not None and not callable(score):
        raise TypeError(f"score must be a function of the model, got {type(score).__name__}.")
    check_anchored(model)
    if noise is None and model.likelihood.per_sensor:
        raise ValueError("The model has one noise for each sensor, so pass noise= for new ones.")
    if noise is not None and model.likelihood.fixed_noise is None:
        raise ValueError(
            "noise= is for a model whose noise is fixed, and this one learns it. Give the model "
            "a noise as well, or leave it out here."
        )


def _as_reading(value: Any, position: Tensor) -> float:
    try:
        reading = math.inf if value is None else float(as_tensor(value, "measure").detach())
    except (TypeError, ValueError, RuntimeError):
        reading = math.inf
    if math.isinf(reading) or isinstance(value, bool):
        raise ValueError(
            f"measure must return one finite number, or NaN for a missing reading. At "
            f"{position.tolist()} it returned {value!r}. Earlier readings are kept: correct "
            "learner.measure and call run() again."
        )
    return reading
