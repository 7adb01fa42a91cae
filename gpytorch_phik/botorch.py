"""The ensemble prior as a BoTorch model. Importing BoTorch changes GPyTorch's global settings."""

import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, final

import torch
from gpytorch import settings
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ._extras import require
from ._tensors import as_tensor, broadcast, work_dtype
from .compat.states import upgrade_botorch_state
from .ensemble import Ensemble, source_of, wrap
from .errors import warn
from .gp.covariances.random_features import Unsampleable
from .gp.fitting.regulariser import DEFAULT_NOISE
from .gp.inference.paths import StandardNormals
from .gp.observations.readings import observed_readings
from .io.reader.labelled import has_labels
from .io.reader.points import LabelledPositions, as_inputs, read_positions
from .io.reader.pooling import refuse_pooling
from .io.reader.quantities import Quantity
from .io.reader.values import at_points
from .models import HybridGP, PhIKGP
from .models.exact import EnsembleGP
from .models.fitting.priors import WeakPrior
from .models.fitting.users_priors import frozen
from .models.internals import posterior_of
from .models.parts import covariance_of
from .plugin.deferred import diagonal_of
from .plugin.distribution import FieldNormal
from .plugin.operators import WithNugget
from .sources import Layout

require("botorch", "botorch")

from botorch.acquisition.objective import PosteriorTransform  # noqa: E402
from botorch.fit import DEFAULT_WARNING_HANDLER, fit_gpytorch_mll  # noqa: E402
from botorch.models.gpytorch import GPyTorchModel  # noqa: E402
from botorch.models.model import FantasizeMixin  # noqa: E402
from botorch.models.utils import fantasize as fantasizing  # noqa: E402
from botorch.posteriors import Posterior  # noqa: E402
from botorch.sampling import MCSampler  # noqa: E402
from botorch.sampling.pathwise.paths import SamplePath  # noqa: E402
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths  # noqa: E402

__all__ = ["EnsembleSingleTaskGP"]

_NUGGET = 1e-12  # relative to the prior variance; a few thousand times its rounding error
_SMALL_SPREAD = 1e-3  # below this, BoTorch's floors of 1e-6 exceed 0.1% of the prior's spread
_FITTING = ContextVar("fitting", default=False)
_REFUSED = {
    "input_transform": "the runs would be read at the transformed positions. Give positions and "
    "bounds in the ensemble's coordinates; the hyperparameters are already relative to its extent",
    "outcome_transform": "transformed readings would meet a prior in the field's own units. The "
    "hyperparameters are already relative to its spread. To rescale or negate the objective, use "
    "a ScalarizedPosteriorTransform; to model a logarithm, take it of runs and readings alike",
}


@final
class EnsembleSingleTaskGP(EnsembleGP, GPyTorchModel, FantasizeMixin):
    """A HybridGP, or a PhIKGP, in BoTorch's shapes. Use it in place of SingleTaskGP.

    It works in float64. A float32 ensemble is converted once; otherwise none is copied.

    Args:
        train_X: The sensors (..., n, d), in the ensemble's coordinates.
        train_Y: The readings (..., n, 1), in the ensemble's units.
        ensemble: The prior.
        train_Yvar: The noise variance, (..., n, 1) or a scalar. If None, it is learned.
        hybrid: Add HybridGP's correction. Without it the model is sure that the truth lies in the
            runs' span, and a search can stall at a peak that the truth does not have.
        input_transform, outcome_transform: Must be None, because the prior has units.
        options: The keyword options of HybridGP, or of PhIKGP. `batch_shape` is by default that
            of the data, so that each batch element has its own hyperparameters, and `solver` is
            "exact".

    Raises:
        ValueError: If a transform is given, the ensemble is warped, or `train_Y` or `train_Yvar`
            has another shape.

    Examples:
        >>> import torch
        >>> from botorch.acquisition import LogExpectedImprovement
        >>> from gpytorch_phik import Ensemble
        >>> from gpytorch_phik.botorch import EnsembleSingleTaskGP
        >>> grid = torch.linspace(0, 1, 50, dtype=torch.float64)
        >>> peaks = torch.linspace(0.2, 0.8, 20)[:, None]  # one for each run
        >>> ensemble = Ensemble.from_grid(torch.cos(5 * (grid - peaks)), [grid])
        >>> train_X = grid[5::20, None]
        >>> train_Y = torch.cos(5 * (train_X - 0.65))
        >>> model = EnsembleSingleTaskGP(train_X, train_Y, ensemble, train_Yvar=1e-4)
        >>> gain = LogExpectedImprovement(model, best_f=train_Y.max())(grid[:, None, None])
        >>> 0.55 < grid[gain.argmax()].item() < 0.75  # the next try is near the true peak
        True
    """

    train_inputs: tuple[Tensor]
    train_targets: Tensor

    def __new__(cls, *args: Any, hybrid: bool = True, **kwargs: Any) -> "EnsembleSingleTaskGP":
        if cls is EnsembleSingleTaskGP:
            return super().__new__(_Hybrid if hybrid else _Plain)
        return super().__new__(cls)

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        ensemble: Ensemble,
        train_Yvar: Any = None,
        *,
        hybrid: bool = True,
        input_transform: None = None,
        outcome_transform: None = None,
        **options: Any,
    ) -> None:
        self.input_transform, self.outcome_transform = input_transform, outcome_transform
        source = source_of(ensemble).to(ensemble.device, work_dtype(ensemble.device))
        if source.layout.warped:
            raise ValueError(
                "BoTorch needs a Gaussian posterior, and that of a warped ensemble is not. Build "
                "an ensemble of transformed runs, and transform the readings alike."
            )
        ensemble = wrap(source)
        sensors = read_positions(source, train_X, "train_X")
        x = sensors.x.to(ensemble.dtype)
        train_Y, train_Yvar = _read(train_Y, train_Yvar, sensors, source.layout)
        y = _column(train_Y, "train_Y", x)
        refuse_pooling(sensors, y, "train_X")
        noise = _variances(train_Yvar, "train_Yvar", x)
        options.setdefault("batch_shape", broadcast(x.shape[:-2], y.shape[:-1]))
        if hybrid:
            options.setdefault("solver", "exact")
        else:  # BoTorch's fantasies count on the updates of a Gaussian process
            options.setdefault("paper", True)
        super().__init__(x, y, ensemble, noise, **options)  # type: ignore[arg-type, call-arg]
        self._hyperparameter_batch = tuple(options["batch_shape"])
        if not hybrid and self.likelihood.fixed_noise is None:
            # A few readings alone would drive the noise to zero.
            batch = self.likelihood.relative_noise.shape[:-1]
            WeakPrior(DEFAULT_NOISE, 3.0).register(self.likelihood, "relative_noise", batch)

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        upgrade_botorch_state(self, self._hyperparameter_batch, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setattr__(self, name: str, value: Any) -> None:
        if _allowed(name, value):
            super().__setattr__(name, value)

    def add_module(self, name: str, module: Any) -> None:
        if _allowed(name, module):
            super().add_module(name, module)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        # Analytic acquisition functions cast their model to the dtype of each X that they see.
        target = fn(self.train_targets.new_empty(0))
        if target.dtype == work_dtype(target.device):
            return super()._apply(fn, *args, **kwargs)
        warn(
            f"EnsembleSingleTaskGP stays in float64, because a cast to {target.dtype} would round "
            "its runs and readings for good. Give BoTorch bounds and candidates in float64.",
        )
        return self.to(target.device)

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return broadcast(
            self.train_inputs[0].shape[:-2],
            self.train_targets.shape[:-1],
            self.likelihood.noise.shape[:-1],
            self.covar_module.batch_shape,
        )

    def __call__(self, x: Any) -> FieldNormal:
        x = as_inputs(source_of(self.ensemble), x, "X")
        normal = super().__call__(x)
        if self.training or settings.prior_mode.on() or x.shape[-2] < 2:
            return normal
        # BoTorch factorises parts of this covariance itself, and would add an absolute jitter.
        operator = normal.lazy_covariance_matrix
        with torch.no_grad():
            at, prior = operator.points[0], operator.covariance.prior
            nugget = _NUGGET * (diagonal_of(prior, at, at) + prior.source.scale_at(x))
        covariance = WithNugget(operator, DiagLinearOperator(nugget))
        covariance.positions = operator.positions
        return FieldNormal(normal.mean, covariance)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The posterior at X (..., q, d).

        `observation_noise` is a variance (..., q, 1) to add. True adds the model's own, which is
        the average of `train_Yvar` if that has one for each reading.

        Returns:
            A BoTorch posterior, whose mean and variance are (..., q, 1).

        Raises:
            ValueError: If `output_indices` is not [0], or `observation_noise` has another shape.
        """
        if output_indices is not None and list(output_indices) != [0]:
            raise ValueError(f"output_indices must be [0] for one output, got {output_indices}.")
        X = as_inputs(source_of(self.ensemble), X, "X").to(self.ensemble.dtype)
        if X.dim() > 2 and fantasizing.off():  # as acquisition functions call it
            self._warn_of_floors(posterior_transform)
        noise: Any = observation_noise
        if noise is True and self.likelihood.per_sensor:
            noise = self._average_noise()
        if not isinstance(noise, bool):
            noise = _variances(noise, "observation_noise", X).unsqueeze(-1)
            # BoTorch needs both to have the same number of dimensions.
            X = X[(None,) * (noise.dim() - X.dim())]
            noise = noise[(None,) * (X.dim() - noise.dim())]
        return super().posterior(
            X, observation_noise=noise, posterior_transform=posterior_transform
        )

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Any = None
    ) -> "EnsembleSingleTaskGP":
        """Add further readings Y (..., q, 1) at X (..., q, d).

        `noise`, (..., q, 1), is needed if `train_Yvar` has one variance for each reading.

        Returns:
            A new model with the same hyperparameters, which shares the ensemble.

        Raises:
            ValueError: If `Y` or `noise` has another shape, or `noise` is needed and missing.
        """
        sensors = read_positions(source_of(self.ensemble), X, "X")
        X = sensors.x.to(self.ensemble.dtype)
        Y, noise = _read(Y, noise, sensors, source_of(self.ensemble).layout)
        return self.get_fantasy_model(X, _column(Y, "Y", X), noise=_variances(noise, "noise", X))

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> "EnsembleSingleTaskGP":
        """Condition on draws of the readings at X (..., q, d).

        Returns:
            A model whose batch starts with the sampler's shape: one element for each draw.
        """
        if observation_noise is None and self.likelihood.per_sensor:
            observation_noise = self._average_noise()
        return super().fantasize(X, sampler, observation_noise=observation_noise, **kwargs)

    @property
    def custom_fit(self) -> Callable[..., Any]:
        """What `fit_gpytorch_mll` calls in place of its own routine, if a model has it.

        Ours calls `fit_gpytorch_mll` in turn, so meanwhile the attribute is absent.
        """
        if _FITTING.get():
            raise AttributeError("custom_fit")
        return self._fit_mll

    def _fit_mll(self, mll: Any, **options: Any) -> Any:
        """BoTorch's own fit, skipped if there is nothing to learn, where it would fail.

        Any network behind the ensemble is frozen. All folds of a cross-validation share it, so
        training it would show each fold its held-out reading.
        """
        token = _FITTING.set(True)
        try:
            # A localization is learned before BoTorch takes its copy of the state.
            covariance_of(self.covar_module, self.train_inputs[0])
            with frozen(source_of(self.ensemble).networks()):
                if self.train_targets.isnan().all() or not any(
                    p.requires_grad for p in self.parameters()
                ):
                    return mll.eval()
                options.setdefault("warning_handler", _is_no_failure)
                return fit_gpytorch_mll(mll, **options)
        finally:
            _FITTING.reset(token)

    def _average_noise(self) -> Tensor:
        """The mean noise variance (..., 1, 1) of the readings that are not missing."""
        noise = self.likelihood.noise
        average = noise.where(observed_readings(self.train_targets), torch.nan).nanmean(-1, True)
        return average.where(~average.isnan(), noise.mean(-1, keepdim=True)).unsqueeze(-1)

    def _warn_of_floors(self, transform: PosteriorTransform | None) -> None:
        """Warn if the objective is so small that BoTorch's absolute floors distort it."""
        source, weights = source_of(self.ensemble), getattr(transform, "weights", None)
        weight = 1.0 if weights is None else float(weights.abs().max())
        spread = source.remembered("spread", lambda: float(source.scales().detach().max().sqrt()))
        if spread * weight < _SMALL_SPREAD:
            warn(
                f"The objective's spread is only {spread * weight:.1e}, and BoTorch's acquisition "
                "functions have absolute floors near 1e-6. Give them posterior_transform="
                f"ScalarizedPosteriorTransform(weights) with a weight of size {1 / spread:.0e}, "
                "and multiply best_f by it. The posterior itself is not affected.",
            )


class _Hybrid(EnsembleSingleTaskGP, HybridGP):  # type: ignore[misc]
    """What `hybrid=True` builds."""


class _Plain(EnsembleSingleTaskGP, PhIKGP):  # type: ignore[misc]
    """What `hybrid=False` builds."""


_Hybrid.__name__ = _Plain.__name__ = EnsembleSingleTaskGP.__name__  # for repr and messages


class _PosteriorPaths(SamplePath):
    """Posterior draws as functions of positions (..., n, d), by Matheron's rule.

    The positions' batch broadcasts with (*sample_shape, *batch), for the model's batch.
    """

    def __init__(self, model: EnsembleGP, sample_shape: torch.Size) -> None:
        super().__init__()
        with torch.no_grad():
            posterior = posterior_of(model, warn=True)
            self._source, self._batch = posterior.source, posterior.mean_shape
            self._shape = torch.Size(sample_shape)
            normal = StandardNormals(self._batch, self._shape.numel(), self._source.device, None)
            try:
                self._paths = posterior.paths(normal)
            except Unsampleable as error:
                raise NotImplementedError(
                    f"Sample paths need a kernel's spectrum, which is unknown for {error}. Use "
                    "model.posterior(X).rsample(), or a correction of Matern and RBF kernels."
                ) from None

    def forward(self, x: Tensor) -> Tensor:
        x = as_inputs(self._source, x, "x")
        draws = torch.arange(self._shape.numel(), device=x.device)
        draws = draws.view((*self._shape, *[1] * len(self._batch), 1, 1))
        # Evaluate every draw at every point. Batch dimensions that the model lacks are folded into
        # the points, and unfolded afterwards.
        x = x[(None,) * (len(self._batch) + 2 - x.dim())]
        extra = x.shape[: x.dim() - 2 - len(self._batch)]
        rows = x.reshape(-1, *x.shape[len(extra) :]).movedim(0, -3).flatten(-3, -2)
        values = self._paths(self._source.at(rows)).unflatten(-1, (-1, x.shape[-2])).movedim(-2, 0)
        values = values.reshape(*extra, *values.shape[1:])
        # `values` is (..., draws, n). Each batch element of the result takes the draw of its index.
        batch = broadcast(values.shape[:-2], draws.shape[:-2])
        chosen = values.expand(*batch, -1, -1).gather(-2, draws.expand(*batch, 1, x.shape[-2]))
        return chosen.squeeze(-2)

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is not an ensemble in BoTorch's sense."""


@DrawMatheronPaths.register(EnsembleGP)
def _draw_paths(model: EnsembleGP, *, sample_shape: torch.Size, **samplers: Any) -> SamplePath:
    """BoTorch's own `samplers` know only stationary kernels, so they go unused."""
    if source_of(model.ensemble).layout.warped:
        raise ValueError(
            "Sample paths are Gaussian, and a warped field is not. Use model.sample()."
        )
    return _PosteriorPaths(model, sample_shape)


def _is_no_failure(warning: warnings.WarningMessage) -> bool:
    """Whether BoTorch may accept a fit that gave this warning.

    Exact readings of a smooth field lead to an optimum at the limit of the arithmetic. There
    L-BFGS-B's line search finds only rounding errors, and ends as "ABNORMAL".
    """
    return "ABNORMAL" in str(warning.message) or DEFAULT_WARNING_HANDLER(warning)


def _allowed(name: str, value: Any) -> bool:
    """Whether to store an attribute. BoTorch would try to apply even a transform that is None."""
    if name in _REFUSED and value is not None:
        raise ValueError(f"{name} must be None, got {type(value).__name__}: {_REFUSED[name]}.")
    return name not in _REFUSED


def _read(y: Any, noise: Any, sensors: LabelledPositions, layout: Layout) -> list[Any]:
    """Labelled columns (..., n, 1) of readings and variances, in the sensors' order and units."""
    count, parts = sensors.x.shape[-2], [y, noise]
    for j, name in enumerate(("The readings", "The noise")):
        if has_labels(parts[j]) and parts[j].shape[-2:] == (count, 1):
            quantity = Quantity(layout, sensors.x, variance=bool(j))
            values = at_points(parts[j], name, quantity, sensors.rows, count).values
            parts[j] = values.reshape(parts[j].shape)
    return parts


def _column(values: Any, name: str, x: Tensor) -> Tensor:
    """(..., n, 1) as (..., n), for positions `x` (..., n, d)."""
    values = as_tensor(values, name, x.device).to(x.dtype)
    if values.shape[-2:] != (x.shape[-2], 1):
        raise ValueError(
            f"{name} must have shape (..., {x.shape[-2]}, 1), a row for each position and one "
            f"output, got {tuple(values.shape)}. For a vector, use unsqueeze(-1); for several "
            "outputs, a ModelListGP."
        )
    return values.squeeze(-1)


def _variances(values: Any, name: str, x: Tensor) -> Any:
    """A scalar or (..., 1, 1) as (..., 1), and (..., n, 1) as (..., n). None stays None."""
    if values is None:
        return None
    numbers = as_tensor(values, name, x.device).to(x.dtype)
    if numbers.dim() == 0 or numbers.shape[-2:] == (1, 1):
        return numbers.reshape(*numbers.shape[:-2], 1)
    return _column(values, name, x)
