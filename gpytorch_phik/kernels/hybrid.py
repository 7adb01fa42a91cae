"""The ensemble's covariance plus a learned correction for what no run shows."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from .._private_api import break_cycle
from .._tensors import to_work
from ..compat.geometry import restore_correction_inputs
from ..compat.states import upgrade_correction_state
from ..domains import Indices
from ..ensemble import Ensemble, source_of
from ..gp.covariances.base import Covariance, Product, Sum
from ..gp.covariances.drift import VAGUE, Covariates, Drift
from ..gp.covariances.terms import AverageSpread, Constant, GaussianTaper, LocalSpread, MeanPattern
from ..io.reader.covariates import read_covariates
from ..plugin.hyperparameter import Hyperparameter
from ..plugin.modules import as_batch
from ..sources import EnsembleAtPoints, Source
from .base import EnsembleKernelBase
from .correction import SmoothAndRough
from .empirical import EmpiricalEnsembleKernel
from .terms import KernelTerm, OnUnitCoordinates, with_params


class HybridKernel(EnsembleKernelBase):
    """k(x, x') = physics_scale k_ens(x, x') + correction_scale v k_c(u, u').

    Use it when the simulator may be wrong in ways that no run shows. v is the ensemble's variance,
    averaged over the nodes, and u is x in units of the domain's extent. No hyperparameter has
    units, and the starting values suit any field. The correction gives up the runs' constraints.
    It maps positions (..., n, d) and (..., m, d) to a lazy matrix (..., n, m).

    Args:
        kernel: k_ens, an EmpiricalEnsembleKernel, an MLMCKernel or a LocalizedEnsembleKernel.
        correction: k_c, any GPyTorch kernel. It sees each coordinate scaled to [0, 1]. The default
            mixes a Gaussian and a Matern kernel, and uses chordal distance on circles and spheres.
        localization: Multiply k_ens by exp(-d^2 / (2 localization^2)), for a distance d in the
            coordinates' units. This removes a small ensemble's chance correlations at long range.
        shaped: Use the ensemble's own spread, sqrt(k_ens(x, x) k_ens(x', x')), in place of v. This
            keeps the values on which all runs agree, such as fixed boundary values.
        offset: Add offset_scale v, the prior variance of an unknown constant added to the mean.
        rho: Add rho_scale v m(x) m(x'), where m is the ensemble's mean, centred and scaled to unit
            variance over the nodes: the prior variance of an unknown factor on the mean.
        covariates: Known fields h by name, each in a member's shape. Adds covariate_scale v h h'
            for each, scaled as m is, and for a constant: the prior variances of their slopes.
        batch_shape: One set of hyperparameters for each batch element.
        active_dims: The input columns that hold the position. By default those of `kernel`.
        physics_scale_prior, correction_scale_prior: GPyTorch priors on the two scales.
        physics_scale_constraint, correction_scale_constraint: Their constraints. By default they
            are positive, and their raw parameters are their logarithms.

    Raises:
        TypeError: If `kernel` is not one of those three, or `correction` is not a kernel.
        ValueError: If `localization` is not a positive length, both kernels have `active_dims`, or
            the ensemble holds functionals.

    Examples:
        >>> import torch
        >>> from gpytorch_phik import EmpiricalEnsembleKernel, Ensemble, HybridKernel
        >>> grid = torch.linspace(0, 1, 50)
        >>> runs = torch.randn(20, 50).cumsum(-1)  # 20 runs on 50 nodes
        >>> ensemble = Ensemble.from_grid(runs, [grid])
        >>> kernel = HybridKernel(EmpiricalEnsembleKernel(ensemble), offset=True)
        >>> kernel.correction_scale = 0.5  # or leave it to an optimiser
        >>> kernel(torch.rand(3, 1)).to_dense().shape
        torch.Size([3, 3])
    """

    physics_scale = Hyperparameter()
    correction_scale = Hyperparameter()
    offset_scale = Hyperparameter()
    rho_scale = Hyperparameter()
    covariate_scale: Tensor
    covariate_units: Tensor | None  # the `standard_units` of covariates that have no field
    _correction_was_called = False

    def __init__(
        self,
        kernel: EmpiricalEnsembleKernel,
        correction: Kernel | None = None,
        *,
        localization: float | None = None,
        shaped: bool = False,
        offset: bool = False,
        rho: bool = False,
        covariates: Any = None,
        batch_shape: Sequence[int] = (),
        active_dims: Sequence[int] | None = None,
        physics_scale_prior: Prior | None = None,
        physics_scale_constraint: Interval | None = None,
        correction_scale_prior: Prior | None = None,
        correction_scale_constraint: Interval | None = None,
    ) -> None:
        _check_arguments(kernel, correction, localization)
        if active_dims is not None and kernel.active_dims is not None:
            raise ValueError("Give active_dims to the hybrid kernel or to its kernel, not to both.")
        columns = kernel.active_dims if active_dims is None else active_dims
        if columns is not None:
            columns = torch.as_tensor(columns, dtype=torch.long, device=kernel.device)
        super().__init__(batch_shape=as_batch(batch_shape), active_dims=columns)
        ones = torch.ones(tuple(batch_shape), dtype=kernel.dtype, device=kernel.device)
        break_cycle(self)
        self.kernel = kernel
        self.correction = (
            SmoothAndRough(source_of(kernel.ensemble).layout.embed_axes, ones)
            if correction is None
            else _trainable(correction).to(ones)
        )
        self.localization, self.shaped = localization, bool(shaped)
        self.has_offset, self.has_rho = bool(offset), bool(rho)
        if covariates is not None:
            covariates = read_covariates(source_of(kernel.ensemble), covariates, {})
        self.covariates: Covariates | None = covariates
        scale = units = None
        if covariates is not None:
            scale = ones.new_full((*ones.shape, len(covariates.names) + 1), VAGUE)
            if covariates.fieldless:
                units = to_work(ones).new_zeros(*ones.shape, 2, len(covariates.fieldless))
        self.register_buffer("covariate_scale", scale)
        self.register_buffer("covariate_units", units)
        cls = type(self)
        cls.physics_scale.register(self, ones, physics_scale_prior, physics_scale_constraint)
        cls.correction_scale.register(
            self, 0.1 * ones, correction_scale_prior, correction_scale_constraint
        )
        if offset:
            cls.offset_scale.register(self, ones)
        if rho:
            cls.rho_scale.register(self, ones)

    @property
    def ensemble(self) -> Ensemble:  # type: ignore[override]
        return self.kernel.ensemble

    def get_extra_state(self) -> Tensor:
        options = [self.localization or 0.0, self.shaped]
        return torch.tensor(options, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.localization, self.shaped = float(state[0]) or None, bool(state[1])

    def _save_to_state_dict(self, destination: dict, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.covariates is not None:
            destination[f"{prefix}covariate_fingerprint"] = self.covariates.fingerprint()

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        if isinstance(self.correction, SmoothAndRough):
            upgrade_correction_state(self.correction, source_of(self.ensemble), state_dict, prefix)
        else:
            restore_correction_inputs(source_of(self.ensemble), self.correction)
        if self.covariates is not None:
            present = self.covariates.fingerprint()
            saved = state_dict.pop(f"{prefix}covariate_fingerprint", present).to(present)
            if saved.shape != present.shape or not torch.allclose(saved, present, atol=1e-3):
                errors = args[-1]
                errors.append("This state was saved with other covariates, or in another order.")
                return
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _prepare(self, x: Tensor) -> None:
        source = self.kernel.anchor(x)
        self.kernel._prepare(x)
        ready = type(self.correction) is SmoothAndRough or hasattr(self.correction, "unit_inputs")
        if not (ready or self._correction_was_called):
            # Some kernels draw random features at their first call. Make that call here, or each
            # copy of the correction would draw features of its own.
            self._correction_was_called = True
            points = x.new_zeros(2, x.shape[-1] - bool(source.layout.names))
            # A layer such as BatchNorm needs two points, and must learn nothing from these.
            with torch.no_grad(), _evaluating(self.correction):
                self.correction(points.to(self.physics_scale)).to_dense()

    def _covariance(self) -> Covariance:
        source = source_of(self.ensemble)
        correction = self._correction(source)
        if (drift := self.drift()) is not None:
            correction = Sum(correction, drift)
        return Sum(self.physics().scaled(self.physics_scale), correction)

    def terms_at(self, at: EnsembleAtPoints) -> dict[str, list[Tensor]]:
        """The matrices (..., n, n) that each scale multiplies, by the scale's name.

        For the default correction the matrix leaves out k_c, since a fit varies its parameters.
        """
        source = source_of(self.ensemble)
        amplitude = correction = self._amplitude(source).cross(at, at)
        if type(self.correction) is not SmoothAndRough:
            correction = amplitude * OnUnitCoordinates(source, self.correction).cross(at, at)
        terms = {
            "physics_scale": [self.physics().cross(at, at)],
            "correction_scale": [correction],
        }
        if self.has_offset:
            terms["offset_scale"] = [amplitude]
        if self.has_rho:
            terms["rho_scale"] = [amplitude * MeanPattern(source).cross(at, at)]
        if (drift := self.drift()) is not None:
            columns = (drift.columns(at) * source.scales().sqrt().unsqueeze(-1)).split(1, dim=-1)
            terms["covariate_scale"] = [column * column.mT for column in columns]
        return terms

    def drift(self) -> Drift | None:
        """The covariates' term, with its scales. None without covariates."""
        if self.covariates is None:
            return None
        source = source_of(self.ensemble)
        return Drift(source, self.covariates, self.covariate_scale, self.covariate_units)

    def correction_inputs(self, x: Tensor) -> Tensor:
        """Positions (..., n, d) as the correction sees them, in units of the domain's extent."""
        return OnUnitCoordinates(source_of(self.ensemble), self.correction).coordinates(x)

    def _covariance_given(self, params: dict[str, Any]) -> Covariance:
        return with_params(self._covariance(), params)

    def physics(self) -> Covariance:
        """k_ens, with any taper and without its scale."""
        source = source_of(self.ensemble)
        # A user's subclass with a `forward` of its own must be evaluated through that.
        unchanged = type(self.kernel).forward is EmpiricalEnsembleKernel.forward
        term = self.kernel._covariance() if unchanged else KernelTerm(source, self.kernel)
        if self.localization is not None:
            term = Product(term, GaussianTaper(source, self.localization))
        return term

    def _correction(self, source: Source) -> Covariance:
        """The scaled correction with any offset and rho terms, in the field's units."""
        term = OnUnitCoordinates(source, self.correction).scaled(self.correction_scale)
        if self.has_offset:
            term = Sum(term, Constant(source).scaled(self.offset_scale))
        if self.has_rho:
            term = Sum(term, MeanPattern(source).scaled(self.rho_scale))
        return Product(term, self._amplitude(source))

    def _amplitude(self, source: Source) -> Covariance:
        """v, or its shaped form, within a variable or basin, and zero from one to another."""
        spread = (LocalSpread if self.shaped else AverageSpread)(source)
        return Product(spread, self.kernel._regions())


@contextmanager
def _evaluating(kernel: Kernel) -> Iterator[None]:
    """The kernel and all its parts are in eval mode meanwhile."""
    training = [module for module in kernel.modules() if module.training]
    try:
        for module in training:
            module.training = False
        yield
    finally:
        for module in training:
            module.training = True


def _trainable(kernel: Kernel) -> Kernel:
    """The kernel, or a copy if it was made in inference mode and is now used outside it."""
    untrainable = any(parameter.is_inference() for parameter in kernel.parameters())
    return (
        copy.deepcopy(kernel) if untrainable and not torch.is_inference_mode_enabled() else kernel
    )


def _check_arguments(kernel: Any, correction: Any, localization: Any) -> None:
    if not isinstance(kernel, EmpiricalEnsembleKernel):
        raise TypeError(
            "kernel must be an EmpiricalEnsembleKernel, an MLMCKernel or a "
            f"LocalizedEnsembleKernel, with no ScaleKernel around it, got "
            f"{type(kernel).__name__}."
        )
    if correction is not None and not isinstance(correction, Kernel):
        raise TypeError(f"correction must be a GPyTorch kernel, got {correction!r}.")
    if localization is not None and (localization is True or not 0 < localization < math.inf):
        raise ValueError(
            f"localization must be a positive length in the coordinates' units, got {localization}."
        )
    if any(isinstance(v.domain, Indices) for v in source_of(kernel.ensemble).layout.variables):
        raise ValueError(
            "A functional is taken of the members alone, so it would miss the correction. Use "
            "EmpiricalEnsembleKernel or PhIKGP with functionals."
        )
