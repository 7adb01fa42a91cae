"""The public face of an ensemble: how to build one, and what to ask of it."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._tensors import as_tensor
from ..domains import Grid, Mesh, Points
from .core import EnsembleCore
from .inputs import as_inputs


class Ensemble(EnsembleCore):
    """M runs of a field as a prior: mu(x) = mean_m Y_m(x), phi_m(x) = (Y_m(x) - mu(x)) / sqrt(M-1).

    The covariance is k(x, x') = phi(x) . phi(x'). Build one with a `from_...` method. It keeps its
    own centred copy of the values, in their dtype and on their device, and never changes.
    Dimensions in front of the members make a batch: one prior per scenario.
    """

    @staticmethod
    def from_grid(
        values: Any,
        axes: Sequence[Any],
        *,
        periodic: Mapping[int, float] | None = None,
        longitude: int | None = None,
        latitude: int | None = None,
        clamp: bool = False,
        nan: str = "raise",
        rank: int | None = None,
        variance: float | None = None,
    ) -> "Ensemble":
        """Runs on a rectilinear grid, interpolated multilinearly.

        Args:
            values: (..., M, n1, ..., nd). A node that is NaN or masked in every member is masked.
            axes: d coordinate vectors, ascending or descending, evenly spaced or not.
            periodic: The period of each periodic axis, by the axis's number: `{1: 360.0}`.
            longitude: The number of the axis that holds longitude in degrees. Its nodes may come
                in any order, and one wide gap makes the grid a region.
            latitude: The same for latitude. With both, distances are chordal.
            clamp: Move a position outside the domain to the nearest one inside, with no error.
            nan: For NaN in only some members: "raise", "mask" those nodes or "drop" those members.
            rank: Keep this many leading modes; see `truncate`.
            variance: Keep the fewest modes that hold this share of the variance.
        """
        from .sampled import SampledEnsemble

        grid = Grid(axes, periodic=periodic, longitude=longitude, latitude=latitude)
        return SampledEnsemble.build(
            values, grid, clamp=clamp, nan=nan, rank=rank, variance=variance
        )

    @staticmethod
    def from_mesh(
        values: Any,
        nodes: Any,
        cells: Any,
        *,
        cell_data: bool = False,
        clamp: bool = False,
        nan: str = "raise",
        rank: int | None = None,
        variance: float | None = None,
    ) -> "Ensemble":
        """Runs on a mesh, which may be non-convex and have holes. Options as in `from_grid`.

        Args:
            values: (..., M, P), or (..., M, C) with `cell_data`.
            nodes: (P, d).
            cells: Zero-based node numbers: simplices (C, d + 1), quads (C, 4), pyramids (C, 5),
                wedges (C, 6) or hexahedra (C, 8) in VTK's order, or a list of such blocks.
            cell_data: The values belong to the cells and are constant in each.
        """
        from .sampled import SampledEnsemble

        mesh = Mesh(nodes, cells, cell_data=cell_data)
        return SampledEnsemble.build(
            values, mesh, clamp=clamp, nan=nan, rank=rank, variance=variance
        )

    @staticmethod
    def from_points(
        values: Any,
        points: Any,
        *,
        method: str | None = None,
        clamp: bool = False,
        nan: str = "raise",
        rank: int | None = None,
        variance: float | None = None,
    ) -> "Ensemble":
        """Runs on a point cloud. Options as in `from_grid`.

        Args:
            values: (..., M, P).
            points: (P, d).
            method: "linear" on the Delaunay triangulation (the default up to three dimensions),
                "idw" for inverse-distance weights (the default beyond, and for a flat cloud), or
                "nearest".
        """
        from .sampled import SampledEnsemble

        cloud = Points(points, method=method)
        return SampledEnsemble.build(
            values, cloud, clamp=clamp, nan=nan, rank=rank, variance=variance
        )

    @staticmethod
    def from_function(fn: Callable[[Tensor], Tensor], *, points: Any = None) -> "Ensemble":
        """Runs that can be evaluated anywhere, with gradients.

        Args:
            fn: Maps a tensor of positions (..., n, d) to the members' values (..., n, M). A
                module becomes a submodule of the mean, kernel and likelihood that hold it.
            points: (P, d) positions that stand for the whole field. They serve `predict()` and
                sensor selection, and set the scale of the defaults. Without them, the training
                inputs set that scale.
        """
        from .function import FunctionEnsemble

        if points is not None:
            points = as_tensor(points, "points")
            points = points.unsqueeze(-1) if points.dim() == 1 else points
        return FunctionEnsemble(fn, points)

    @staticmethod
    def from_xarray(
        data: Any,
        member_dim: str | Sequence[str] = "member",
        *,
        periodic: Mapping[str, float] | None = None,
        clamp: bool = False,
        nan: str = "raise",
        rank: int | None = None,
        variance: float | None = None,
    ) -> "Ensemble":
        """Runs in a DataArray, or a stack from a Dataset. Options as in `from_grid`.

        Input columns follow the order of the remaining dimensions, and a DataFrame of positions is
        matched by column name. Longitude is recognised. An array backed by Dask stays lazy.

        Args:
            data: The field as it is published. Pass the Dataset if it holds coordinates or a
                mesh's connectivity as data variables.
            member_dim: The dimension, or the dimensions, along which the members lie.
            periodic: The period of each periodic dimension other than longitude, by name.
        """
        from .labelled import from_xarray

        return from_xarray(
            data, member_dim, periodic=periodic, clamp=clamp, nan=nan, rank=rank, variance=variance
        )

    @staticmethod
    def from_meshio(
        runs: Iterable[Any] | os.PathLike,
        name: str,
        *,
        clamp: bool = False,
        nan: str = "raise",
        rank: int | None = None,
        variance: float | None = None,
    ) -> "Ensemble":
        """Runs in meshio meshes or mesh files, all on one mesh. Options as in `from_grid`.

        Args:
            runs: One mesh or path for each run, or an XDMF time series whose steps are the runs.
            name: The point data or cell data to read. A vector field becomes a stack.
        """
        from .meshed import from_meshio

        return from_meshio(runs, name, clamp=clamp, nan=nan, rank=rank, variance=variance)

    @staticmethod
    def load(path: str | os.PathLike) -> "Ensemble":
        """The ensemble that `save` wrote to `path`, on the CPU. No code in the file is run."""
        from .saving import load

        return load(path)

    def save(self, path: str | os.PathLike) -> None:
        """Write the ensemble to `path`. If that fails, a file already there stays whole."""
        from .saving import save

        save(self, path)

    @staticmethod
    def stack(variables: Mapping[str, "Ensemble"]) -> "Ensemble":
        """Join variables from the same runs, each with its domain and units.

        Runs are matched by label, or else by their order before any were dropped, and those that
        a variable lacks leave all. Inputs gain a last column, the variable's index; `inputs`
        builds them. Readings of one variable inform all the others.
        """
        from .stacked import StackedEnsemble

        return StackedEnsemble(variables)

    @property
    def num_members(self) -> int:
        """The number of runs, over all levels."""
        return sum(self._members) or self.rank

    @property
    def variables(self) -> dict[str, "Ensemble"]:
        """The variables of a stack, by name. Empty for any other ensemble."""
        return {}

    @property
    def nodes(self) -> Tensor:
        """The position of every node, (P, d), in the order of a flattened member."""
        return self._nodes().clone()

    @property
    def mask(self) -> Tensor:
        """True at the nodes that have no values, in a member's shape."""
        if self._mask is None:
            return torch.zeros(self.shape, dtype=torch.bool, device=self.device)
        return self._mask.reshape(self.shape).clone()

    def mean(self, x: Any = None) -> Tensor:
        """mu at positions (..., n, d), as (..., n). Without `x`, the whole field."""
        return self._statistic(x, "mean")

    def variance(self, x: Any = None) -> Tensor:
        """k(x, x) at positions (..., n, d), as (..., n). Without `x`, the whole field."""
        return self._statistic(x, "variance")

    def features(self, x: Any) -> Tensor:
        """phi at positions (..., n, d), as (..., n, rank)."""
        x = as_inputs(self, x, "x")
        return self._at(x).features.to(self._result_dtype(x))

    def _statistic(self, x: Any, name: str) -> Tensor:
        if x is None:
            flat = self._node_statistics()[name == "variance"]
            return self._as_field(flat.to(self.dtype, copy=True))
        x = as_inputs(self, x, "x")
        parts = self._at(x).split(sum(self._members) * math.prod(x.shape[:-2]))
        return torch.cat([getattr(part, name) for part in parts], -1).to(self._result_dtype(x))

    def inputs(self, variable: str, x: Any = None) -> Tensor:
        """A stack's inputs for `variable` at positions (..., n, d), or at its valid nodes."""
        raise ValueError("inputs() is for Ensemble.stack; other ensembles take plain positions.")

    def functional(self, operator: Any) -> "Ensemble":
        """Linear functionals of the members, such as an area mean or a flux, as an ensemble.

        Stack it with the field to observe or predict them; functional j sits at position j.

        Args:
            operator: Weights in a member's shape; a dense or sparse matrix (K, P); or a linear
                function from one field, a tensor in a member's shape with NaN where masked, to
                one or more numbers.
        """
        from .derived import functional

        return functional(self, operator)

    def truncate(self, *, rank: int | None = None, variance: float | None = None) -> "Ensemble":
        """The leading `rank` modes, or the fewest that hold the share `variance` of the variance.

        The mean and the linear constraints are kept. The variables of a stack count equally.
        """
        from .derived import truncate

        return truncate(self, rank, variance)

    def _truncated_if_asked(self, rank: int | None, variance: float | None) -> "Ensemble":
        if rank is None and variance is None:
            return self
        return self.truncate(rank=rank, variance=variance)

    def to(self, *args: Any, **kwargs: Any) -> "Ensemble":
        """The ensemble on another device or in another dtype; the arguments of `Tensor.to`."""
        target = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)
        if target.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"An ensemble must be float32 or float64, got {target.dtype}.")
        return self._shared_conversion(target.device, target.dtype)

    def __repr__(self) -> str:
        facts = [f"members={'+'.join(map(str, self._members))}"] if self._members else []
        dropped = sum(runs.given - len(runs.kept) for runs in self._runs)
        facts += [f"dropped={dropped}"] if dropped else []
        facts += [f"rank={self.rank}"] if self._basis else []
        facts += [f"batch_shape={tuple(self.batch_shape)}"] if self.batch_shape else []
        facts += self._describe()
        facts += [f"dtype={self.dtype}"] + [f"device={self.device}"] * (self.device.type != "cpu")
        name = "MultilevelEnsemble" if hasattr(self, "pairs") else "Ensemble"
        return f"{name}({', '.join(facts)})"

    def _describe(self) -> list[str]:
        facts = ["function" if self._domain is None else repr(self._domain)]
        if self._labels is not None:
            facts.append(f"columns={self._labels.columns}")
        if self._mask is not None and not self._mask.is_meta:
            facts.append(f"masked={int(self._mask.sum())}")
        return facts
