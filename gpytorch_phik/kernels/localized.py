"""Covariance localization, with a taper that is learned from held-out runs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._derivatives import apart_from_transforms, outside_transforms
from .._tensors import brief, compact
from ..compat.states import upgrade_localized_state
from ..ensemble import Ensemble, source_of
from ..gp.covariances.base import Covariance
from ..gp.covariances.basins import regions
from ..gp.covariances.localized import LocalizationSettings, Localized
from ..gp.covariances.terms import SameVariable
from ..gp.fitting.localization import learn, why_not_learnable
from ..io.reader.points import as_inputs
from .empirical import EmpiricalEnsembleKernel


class LocalizedEnsembleKernel(EmpiricalEnsembleKernel):
    """k = S (a + b T(x, x')) + smaller terms, for the runs' covariance S and a taper T.

    Use it with tens of runs, whose covariance is mostly noise at long range. It learns the taper
    and the weights from the runs alone, at its first call. With too few members to hold out, or a
    truncated ensemble, it is S. It keeps the values on which all runs agree, and gives up their
    other constraints. What it learns is held in buffers, which an optimiser leaves alone, because a
    few readings say far less about it than the runs do. Its shapes and arguments are those of
    EmpiricalEnsembleKernel.

    Examples:
        >>> import torch
        >>> from gpytorch_phik import Ensemble, LocalizedEnsembleKernel
        >>> grid = torch.linspace(0, 1, 50)
        >>> runs = torch.randn(20, 50).cumsum(-1)  # 20 runs on 50 nodes
        >>> ensemble = Ensemble.from_grid(runs, [grid])
        >>> kernel = LocalizedEnsembleKernel(ensemble)
        >>> kernel(torch.rand(3, 1)).to_dense().shape
        torch.Size([3, 3])
    """

    weights: Tensor
    taper_length: Tensor

    def __init__(
        self,
        ensemble: Ensemble,
        *,
        batch_shape: Sequence[int] = (),
        active_dims: Sequence[int] | None = None,
    ) -> None:
        super().__init__(ensemble, batch_shape=batch_shape, active_dims=active_dims)
        for name, value in LocalizationSettings.initial(source_of(ensemble))._asdict().items():
            value = value.to(ensemble.device, ensemble.dtype)
            self.register_buffer(name, value.expand((*self.batch_shape, *value.shape)).clone())
        self.fitted, self._basins = False, torch.zeros(0, dtype=torch.long, device="cpu")
        self._loaded = False

    def fit(self, train_x: Any = None) -> "LocalizedEnsembleKernel":
        """Learn the taper and the weights under which held-out members are most probable.

        It needs no seed, takes a few seconds whatever the number of nodes, and the ensemble
        remembers the result.

        Args:
            train_x: The sensors (..., N, d), as the kernel takes them. A function without points
                is read at these. Any other ensemble needs none.

        Returns:
            The kernel itself.

        Raises:
            ValueError: If no members can be held out: there are fewer than three, the ensemble is
                truncated, or it is a function without points and `train_x` is missing.
        """
        source = source_of(self.ensemble)
        if train_x is not None:
            if self.active_dims is not None:
                train_x = self._columns(torch.as_tensor(train_x))
            source = self.anchor(compact(as_inputs(source, train_x, "train_x"), 2))
        if reason := why_not_learnable(source):
            raise ValueError(f"fit() learns by holding out members, and {reason}.")
        with torch.inference_mode(False), torch.no_grad(), outside_transforms():
            settings, basins = learn(source)
            for name, value in settings._asdict().items():
                old = getattr(self, name)
                setattr(self, name, value.to(old).expand(old.shape).clone())
            self.fitted, self._basins = True, basins.cpu()
        return self

    def get_extra_state(self) -> Tensor:
        """Whether it is fitted, followed by the basin of each sampled node if there are several."""
        return torch.cat([self._basins.new_full((1,), int(self.fitted)), self._basins])

    def set_extra_state(self, state: Tensor) -> None:
        self.fitted, self._basins = bool(state[0]), state[1:].cpu().long()
        self._loaded = True

    def _load_from_state_dict(self, state_dict: dict, prefix: str, *args: Any) -> None:
        upgrade_localized_state(self, source_of(self.ensemble), state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _prepare(self, x: Tensor) -> None:
        if self._loaded and not self.fitted:  # what was saved stays as it is
            return
        source = self.anchor(x)
        if not (self.fitted or why_not_learnable(source)):
            apart_from_transforms(self.fit)

    def _covariance(self) -> Covariance:
        if not self.fitted:
            return super()._covariance()
        settings = LocalizationSettings(
            *(getattr(self, name) for name in LocalizationSettings._fields)
        )
        return Localized(source_of(self.ensemble), settings, self._regions())

    def _regions(self) -> SameVariable:
        return regions(source_of(self.ensemble), self._basins.to(self.device))

    def summary(self) -> str:
        """What was learned, with the lengths in the coordinates' units."""
        if not self.fitted:
            return "taper=unfitted"
        # Weight 0 is that of the covariance as it is, and weights 1 and 2 those of its tapers.
        weights, variables = self.weights, source_of(self.ensemble).layout.variables
        if (weights[..., 1:3] < 1e-10).all():
            return "taper=off"
        extent = max((variable.space.extent for variable in variables), key=len)
        lengths = (self.taper_length * extent).unbind(-1)
        share = weights[..., 1:3].sum(-1) / weights[..., :3].sum(-1)
        return f"taper=({', '.join(map(brief, lengths))}), tapered_share={brief(share)}"

    def extra_repr(self) -> str:
        return f"{self.summary()}, {self.ensemble!r}"
