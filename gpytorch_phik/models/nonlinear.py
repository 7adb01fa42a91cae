"""The model whose weights on the runs need not be linear in the readings."""

import copy
import os
from collections.abc import Sequence
from typing import Any, cast

import torch
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from .._derivatives import tracked
from .._tensors import identical, outside_inference_mode
from ..ensemble import Ensemble
from ..gp.covariances.base import Empirical
from ..gp.diagnostics.worst import worst_reading
from ..gp.inference.posterior import Posterior
from ..gp.nonlinear.posterior import Calibrated, NonlinearPosterior
from ..gp.nonlinear.selection import Selection
from ..gp.nonlinear.simulated import SimulatedReadings
from ..io.archive.container import decoding
from .phik import PhIKGP
from .readings_kernel import ReadingsKernel
from .saved_correction import encode_module, module_options, restore_module


class NonlinearGP(PhIKGP):
    """mean = mu + k(y, U) (k(U, U) + I)^-1 Y, for the runs' anomalies Y and their own readings U.

    That is kernel regression of the runs on what they would read at the sensors. k is PhIK's linear
    kernel plus a Matern 5/2 kernel, with the parameters under which held-out members are rebuilt
    best. Their errors give the error bars. Where they show no clear gain, the model is PhIKGP.

    Use it with hundreds of runs of a nonlinear simulator, or tens from a design of a few
    parameters. The mean is still a combination of the runs, and keeps their linear constraints. The
    model fits itself at its first question.

    Args:
        train_x: The sensors (N, d), which the whole batch shares.
        train_y: The readings (..., N), with NaN where one is missing.
        ensemble: The runs. It may be a stack or lagged, but not truncated or multilevel.
        noise: As for PhIKGP, but the same for the whole batch. Pass 0 for given parameters.
        kernel: A GPyTorch kernel in place of the Matern. Its inputs (n, N) are sets of readings,
            denoised and scaled to a length of about one. The model fits a copy of it.
        batch_shape: As for PhIKGP. The kernel is learned from the runs, so a batch shares it.

    Raises:
        ValueError: If the sensors, the noise or the ensemble have a batch, if the ensemble is
            truncated or multilevel or has no nodes, or as for PhIKGP.
        TypeError: If `kernel` is no GPyTorch kernel, or as for PhIKGP.
        NotImplementedError: If Dask backs the ensemble.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble, NonlinearGP
        >>> grid, places = np.linspace(0, 1, 50), np.linspace(0.2, 0.8, 40)[:, None]
        >>> runs = np.exp(-((grid - places) ** 2) / 0.02)  # a bump at each of 40 places
        >>> stack = Ensemble.stack({
        ...     "u": Ensemble.from_grid(runs, [grid]),
        ...     "place": Ensemble.from_parameters(places),
        ... })
        >>> emulator = NonlinearGP(stack.inputs("place"), [0.5], stack, noise=0.0)
        >>> bump = emulator.predict(stack.inputs("u")).mean
        >>> np.allclose(bump, np.exp(-((grid - 0.5) ** 2) / 0.02), atol=0.01)
        True
    """

    _content = "NonlinearGP"

    @outside_inference_mode()
    def __init__(
        self,
        train_x: Any,
        train_y: Any,
        ensemble: Ensemble,
        noise: Any = None,
        *,
        kernel: Kernel | None = None,
        batch_shape: Sequence[int] = (),
    ) -> None:
        if kernel is not None and not (isinstance(kernel, Kernel) and not kernel.batch_shape):
            raise TypeError(
                f"kernel must be a GPyTorch kernel without a batch, such as RBFKernel(), got "
                f"{kernel!r}."
            )
        super().__init__(train_x, train_y, ensemble, noise, batch_shape=batch_shape)
        self._check_supported()
        count, device = self.train_targets.shape[-1], self.ensemble.device
        self.readings_kernel = ReadingsKernel(copy.deepcopy(kernel), count, device)
        self._kept = _Kept()
        self._await_fit()

    def _check_supported(self) -> None:
        source = self._source
        source.require_members("NonlinearGP", "Load the runs with .load(), or use PhIKGP")
        source.layout.variables[0].nodal  # noqa: B018 (it raises for a function without points)
        if source.truncation or len(source.runs) > 1:
            raise ValueError(
                "NonlinearGP regresses on the runs themselves, and a truncated or multilevel "
                "ensemble has none. Pass the plain ensemble, or use PhIKGP."
            )
        with torch.no_grad():
            readings = self._readings()
        stated = self.likelihood.fixed_noise is not None
        shapes = {
            "train_x has": readings.sensors.x.shape[:-2],
            "the ensemble has": source.batch_shape,
            "the noise has, after any warp,": readings.noise.batch_shape
            if stated
            else torch.Size(),
        }
        for what, shape in shapes.items():
            if shape.numel() > 1:
                raise ValueError(
                    f"NonlinearGP fits one regression for the whole batch, but {what} the batch "
                    f"{tuple(shape)}. Build a model for each element, or use PhIKGP."
                )

    @property
    def is_linear(self) -> bool:
        """Whether the runs showed no clear curvature, so that the model answers as PhIKGP."""
        self._ready()
        return not self.readings_kernel.curved

    def fit(self, *, max_iter: int = 40, progress: bool = True) -> "NonlinearGP":
        """Fit as PhIKGP does, and then choose the kernel's parameters on held-out members.

        A parameter with `requires_grad` off keeps its value.

        Args:
            max_iter: The most L-BFGS iterations.
            progress: Show a progress bar once the fit has run for two seconds.

        Returns:
            The model itself, in eval mode.
        """
        with self._fitting(progress), torch.no_grad():
            self.readings_kernel.restart()
            super().fit(progress=progress)
            if not self.train_targets.isnan().all():
                simulated = SimulatedReadings(self._linear())
                self.readings_kernel.fit(Selection(self._source, simulated), max_iter)
        return self

    def _learns(self) -> bool:
        return True

    def _linear(self) -> Calibrated:
        """PhIKGP's posterior."""
        linear = super()._posterior()
        if not (isinstance(linear, Calibrated) and isinstance(linear.prior, Empirical)):
            raise TypeError(
                "NonlinearGP needs the ensemble's own covar_module. Pass a kernel between sets of "
                "readings as kernel=, or use HybridGP for one between positions."
            )
        return linear

    def _posterior(self) -> Posterior:
        if not self.readings_kernel.curved or self.train_targets.isnan().all():
            return super()._posterior()
        self._check_supported()
        if tracked(self.train_inputs[0]) or self._source.learning():
            raise RuntimeError(
                "NonlinearGP has no derivative to its sensors' positions or its runs. Detach them, "
                "or use PhIKGP."
            )
        return self._kept.get(self._linear(), self.readings_kernel)

    def _warn_of_misfit(self, posterior: Posterior) -> bool:
        return super()._warn_of_misfit(self._linear())

    def _worst_reading(self, errors: Tensor | None) -> Tensor | None:
        """Faults are judged by the linear weights, which a wild reading cannot switch off."""
        return worst_reading(self._linear(), None)

    def _for_selection(self, x: Tensor) -> tuple[Posterior, Tensor | float]:
        raise TypeError(_FIXED_SENSORS)

    def get_fantasy_model(self, *args: Any, **kwargs: Any) -> "NonlinearGP":
        """Refused, since the kernel is fitted to these sensors."""
        raise TypeError(_FIXED_SENSORS)

    def set_train_data(
        self, inputs: Any = None, targets: Any = None, strict: bool = True, **others: Any
    ) -> None:
        """Replace the readings at the same sensors, without a new fit.

        Args:
            inputs: None, since the sensors stay.
            targets: Readings (..., N).
            strict: As in GPyTorch: refuse another shape, dtype or device.

        Raises:
            TypeError: If anything but readings is given.
        """
        if inputs is not None or others:
            raise TypeError(f"{_FIXED_SENSORS} Pass new readings alone, as targets=.")
        super().set_train_data(None, targets, strict)

    # Files

    def _hyperparameters(self) -> dict[str, Module]:
        return super()._hyperparameters() | self.readings_kernel.holders()

    def _saved(self) -> tuple[dict[str, Any], list[Tensor]]:
        own = self.readings_kernel
        record = encode_module(own.kernel, self.train_targets.shape[-1], self.ensemble.device)
        fields = {
            "options": {"batch_shape": self._own_batch},
            "curved": bool(own.curved),
            "default_kernel": own.is_default,
        }
        return fields | {"kernel": record}, list(own.kernel.parameters())

    @classmethod
    def load(cls, path: str | os.PathLike, *, kernel: Any = None) -> "NonlinearGP":  # type: ignore[override]
        """The model that `save` wrote, on the CPU and in eval mode. No code in the file is run.

        A model with a kernel of your own needs a new kernel of that kind as `kernel`.

        Raises:
            ValueError: If the file is damaged, foreign, newer than this release or of another
                class, or if `kernel` does not match the saved one.
        """
        return super().load(path, correction=kernel)

    @classmethod
    def _own_kernel(cls, name: str, data: dict[str, Any], kernel: Any) -> dict[str, Any]:
        with decoding(name):
            record = None if data["default_kernel"] else data["kernel"]
        return module_options(name, record, kernel, "kernel", "NonlinearGP")

    def _restore(self, name: str, data: dict[str, Any]) -> None:
        with decoding(name):
            self.readings_kernel.curved.fill_(data["curved"])
        restore_module(self.readings_kernel.kernel, data["kernel"], name, "kernel")

    def _describe(self) -> list[str]:
        if self._start is not None:
            return ["unfitted"]
        own = self.readings_kernel
        return [f"kernel={type(own.kernel).__name__}" if own.curved else "linear"]


_FIXED_SENSORS = (
    "A NonlinearGP's kernel is fitted to its own sensors, so it cannot take or weigh others. "
    "Choose sensors with PhIKGP, and build a new NonlinearGP for them."
)


class _Kept:
    """The last posterior, for as long as PhIK's and the kernel's numbers are unchanged."""

    def __init__(self) -> None:
        self._posterior: NonlinearPosterior | None = None
        self._numbers: list[Tensor] = []

    def get(self, linear: Calibrated, kernel: ReadingsKernel) -> NonlinearPosterior:
        numbers, kept = list(kernel.state_dict().values()), self._posterior
        if tracked(linear.readings.residual):
            return NonlinearPosterior(linear, kernel.snapshot())
        if kept is None or kept.linear is not linear or not identical(numbers, self._numbers):
            self._posterior = kept = None  # frees the old one first
            with torch.inference_mode(False), torch.no_grad():
                self._numbers = [part.clone() for part in numbers]
                self._posterior = NonlinearPosterior(linear, kernel.snapshot())
        return cast(NonlinearPosterior, self._posterior)

    def __reduce__(self) -> tuple:
        return type(self), ()  # a copy or a pickle starts empty
