"""The `Ensemble` class, and every way to build one: from runs, a file or another ensemble."""

import os
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._tensors import as_tensor
from ..domains import Domain, Grid, Mesh, PointCloud
from ..gp.fitting.warp_power import choose_power
from ..io import read_sources
from ..io.archive import sources as saved_sources
from ..io.archive.container import decoding, read_archive
from ..io.parameters import read_parameters
from ..io.reader.quantities import Quantity
from ..io.reader.values import on_nodes
from ..io.run_labels import runs_of
from ..io.trajectories import trajectory_numbers
from ..labels.gaps import accepted
from ..sources import Source, Variable
from ..sources.clouds import suited_to_its_runs
from ..sources.derived import reduced
from ..sources.derived.lagged import Lagged
from ..sources.derived.stack import Stack
from ..sources.derived.warped import warped
from ..sources.function import Function
from ..sources.stored.source import Stored
from .queries import EnsembleQueries

# The ensemble of each source, by the source's id, for as long as that ensemble is in use.
WRAPPERS: "weakref.WeakValueDictionary[int, Ensemble]" = weakref.WeakValueDictionary()
# The kinds of source for which `wrap` makes a subclass of Ensemble. Each subclass adds itself.
SUBCLASS_FOR_SOURCE: "dict[type[Source], type[Ensemble]]" = {}


class Ensemble(EnsembleQueries):
    """M runs of a simulated field, as the mean and the covariance of a Gaussian process prior.

        mu(x) = mean_m Y_m(x)
        phi_m(x) = (Y_m(x) - mu(x)) / sqrt(M - 1)
        k(x, x') = phi(x) . phi(x')

    Y_m is run m, also called a member. The features phi are the members' scaled anomalies, so k is
    their sample covariance.

    Build an ensemble with a `from_...` method. It never changes afterwards: methods such as
    `truncate` return another one. By default it keeps a centred copy of the values, in their dtype
    and on their device.

    In the shapes below, P counts the nodes at which the runs have values, n the positions asked
    about, and d the input columns. "A member's shape" is `shape`, that of one run. Dimensions in
    front of the members, written "...", make a batch with one prior for each scenario.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble
        >>> runs = np.random.default_rng(0).normal(size=(20, 50, 30))  # 20 runs on 50 x 30 nodes
        >>> ensemble = Ensemble.from_grid(runs, [np.arange(50), np.arange(30)])
        >>> np.allclose(ensemble.mean(), runs.mean(0))
        True
        >>> ensemble.variance([[0.5, 2.0], [10.0, 7.5]]).shape  # between the nodes too
        torch.Size([2])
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
        accept: str | Sequence[str] = (),
        rank: int | None = None,
        variance: float | None = None,
        copy: bool = True,
    ) -> "Ensemble":
        """Build an ensemble from runs on a rectilinear grid, interpolated multilinearly.

        Args:
            values: The runs, (..., M, n1, ..., nd). A node that is NaN or masked in every member,
                such as land in an ocean model, is masked.
            axes: d coordinate vectors, of lengths n1 to nd. Each may ascend or descend, and need
                not be evenly spaced.
            periodic: The period of each periodic axis, by the axis's number: `{1: 360.0}`.
            longitude: The number of the axis that holds longitude in degrees. Its nodes may come in
                any order. If they leave one wide gap, the grid is a region and does not go round
                the globe.
            latitude: The number of the axis that holds latitude in degrees. With both, the distance
                between two points is the chord through the sphere.
            clamp: If True, a position outside the domain is silently moved to the nearest one
                inside, however far that is. Otherwise it raises `OutOfDomainError` when it is used.
                `ensemble.contains(x, clamp=False)` tells which positions lie inside.
            nan: What to do where only some members are NaN: "raise" an error, "mask" those nodes,
                or "drop" those members.
            accept: What to take as it stands, though it is usually a slip: "extremes" for a run far
                beyond the others, "marks" for numbers such as -999, "invalid" for values outside a
                stated valid range, and "angles". It holds for the runs, and for all that a model of
                them is given.
            rank: Keep only this many leading modes; see `truncate`.
            variance: Instead of `rank`, keep the fewest modes that hold this share of the variance.
            copy: If False, keep `values` themselves, which may be a memory map, and centre them
                each time they are read. You must then leave them unchanged.

        Returns:
            An ensemble whose `shape` is (n1, ..., nd).

        Raises:
            ValueError: If `values` do not fit the axes or an option is invalid; if there are fewer
                than two members, or all are identical; or if a value is infinite, or NaN where
                `nan` does not allow it; or for what `accept` could name.

        Examples:
            >>> import numpy as np
            >>> from gpytorch_phik import Ensemble
            >>> lat, lon = np.arange(-60, 61, 30), np.arange(0, 360, 30)
            >>> runs = np.random.default_rng(0).normal(size=(20, 5, 12))
            >>> ensemble = Ensemble.from_grid(runs, [lat, lon], latitude=0, longitude=1)
            >>> ensemble.contains([[45, -10], [80, 0]]).tolist()  # longitude goes round
            [True, False]
        """
        grid = Grid(axes, periodic=periodic, longitude=longitude, latitude=latitude)
        return _from_values(values, grid, clamp, nan, accept, rank, variance, copy)

    @staticmethod
    def from_mesh(
        values: Any,
        nodes: Any,
        cells: Any,
        *,
        cell_data: bool = False,
        clamp: bool = False,
        nan: str = "raise",
        accept: str | Sequence[str] = (),
        rank: int | None = None,
        variance: float | None = None,
        copy: bool = True,
    ) -> "Ensemble":
        """Build an ensemble from runs on a mesh, which may be non-convex and have holes.

        `clamp`, `nan`, `accept`, `rank`, `variance` and `copy` are as in `from_grid`.

        Args:
            values: The runs at the P nodes, (..., M, P), or with `cell_data` in the C cells, (...,
                M, C).
            nodes: The nodes' positions, (P, d).
            cells: Zero-based node numbers: simplices (C, d + 1), quads (C, 4), pyramids (C, 5),
                wedges (C, 6) or hexahedra (C, 8) in VTK's order, or a list of such blocks.
            cell_data: If True, the values belong to the cells and are constant in each.

        Returns:
            An ensemble whose `shape` is (P,), or (C,) with `cell_data`.

        Raises:
            ValueError: If `nodes` and `cells` do not make a mesh, or as in `from_grid`.

        Examples:
            >>> from gpytorch_phik import Ensemble
            >>> nodes, triangles = [[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]]
            >>> runs = [[0.0, 1.0, 2.0, 1.0], [0.0, 3.0, 6.0, 3.0]]  # x + y, and three times that
            >>> ensemble = Ensemble.from_mesh(runs, nodes, triangles)
            >>> print(f"{ensemble.mean([[0.5, 0.25]]).item():.2f}")
            1.50
        """
        mesh = Mesh(nodes, cells, cell_data=cell_data)
        return _from_values(values, mesh, clamp, nan, accept, rank, variance, copy)

    @staticmethod
    def from_points(
        values: Any,
        points: Any,
        *,
        method: str | None = None,
        clamp: bool = False,
        nan: str = "raise",
        accept: str | Sequence[str] = (),
        rank: int | None = None,
        variance: float | None = None,
        copy: bool = True,
    ) -> "Ensemble":
        """Build an ensemble from runs on a point cloud.

        The axes' units do not matter: each axis is scaled so that the runs are interpolated best.
        `clamp`, `nan`, `accept`, `rank`, `variance` and `copy` are as in `from_grid`.

        Args:
            values: The runs, (..., M, P).
            points: The points' positions, (P, d).
            method: How to interpolate: "linear" on the Delaunay triangulation, "idw" for
                inverse-distance weights, or "nearest". The default is "linear" in up to three
                dimensions, and "idw" in more, or if the cloud is flat.

        Returns:
            An ensemble whose `shape` is (P,).

        Raises:
            ValueError: If `points` or `method` is invalid, or as in `from_grid`.

        Examples:
            >>> from gpytorch_phik import Ensemble
            >>> points = [[0, 0], [1, 0], [0, 1]]
            >>> runs = [[0.0, 1.0, 1.0], [0.0, 3.0, 3.0]]  # x + y, and three times that
            >>> ensemble = Ensemble.from_points(runs, points)
            >>> print(f"{ensemble.mean([[0.5, 0.25]]).item():.2f}")
            1.50
        """
        cloud = PointCloud(points, method=method)
        return _from_values(values, cloud, clamp, nan, accept, rank, variance, copy)

    @staticmethod
    def from_parameters(values: Any) -> "Ensemble":
        """Build an ensemble from the runs' own inputs, to `stack` with their fields.

        Readings of the fields then tell of the parameters, and given parameters tell of the fields.
        Each parameter may have its own units.

        Args:
            values: K parameters for each run, (M, K). The index of a DataFrame labels the runs,
                and its columns name the parameters.

        Returns:
            An ensemble whose `shape` is (K,). Parameter j lies at position j.

        Raises:
            ValueError: If `values` has another shape, or holds anything but finite numbers.

        Examples:
            >>> from gpytorch_phik import Ensemble
            >>> Ensemble.from_parameters([[1.0, 300.0], [3.0, 500.0]]).mean().tolist()
            [2.0, 400.0]
        """
        return wrap(read_parameters(values))

    @staticmethod
    def from_function(fn: Callable[[Tensor], Tensor], *, points: Any = None) -> "Ensemble":
        """Build an ensemble from runs that can be evaluated anywhere, with gradients.

        Args:
            fn: Maps a tensor of positions (..., n, d) to the members' values (..., n, M). If it is
                a torch module, it becomes a submodule of the mean, kernel and likelihood that hold
                the ensemble.
            points: Positions (P, d) that stand for the whole field. `predict()` and sensor
                selection use them as nodes, and they set the scale of the default hyperparameters.
                Without them, the training inputs set that scale.

        Returns:
            An ensemble whose `shape` is (P,). Without `points` it has no nodes, and whatever needs
                the whole field raises a ValueError.

        Raises:
            TypeError: If `fn` is not callable, or does not return a tensor.
            ValueError: If `fn` returns another shape, fewer than two members, NaN or infinity. Its
                results are checked whenever it is called: first here, if there are `points`.

        Examples:
            >>> import torch
            >>> from gpytorch_phik import Ensemble
            >>> rates = torch.linspace(1, 2, 20)  # one for each run
            >>> ensemble = Ensemble.from_function(
            ...     lambda x: torch.exp(-rates * x), points=torch.linspace(0, 1, 50)
            ... )
            >>> ensemble.num_members, tuple(ensemble.shape)
            (20, (50,))
        """
        if points is not None:
            points = as_tensor(points, "points")
            points = points.unsqueeze(-1) if points.dim() == 1 else points
        return wrap(Function(fn, points))

    @staticmethod
    def from_xarray(
        data: Any,
        member_dim: str | Sequence[str] = "member",
        *,
        periodic: Mapping[str, float] | None = None,
        clamp: bool = False,
        nan: str = "raise",
        accept: str | Sequence[str] = (),
        rank: int | None = None,
        variance: float | None = None,
        copy: bool = True,
    ) -> "Ensemble":
        """Build an ensemble from runs in an xarray DataArray or Dataset.

        The input columns follow the order of the dimensions other than the members', and a
        DataFrame of positions is matched by column name. Longitude is recognised. An array backed
        by Dask stays lazy. The options from `clamp` on are as in `from_grid`.

        Args:
            data: The field as it is published. Pass the whole Dataset if it holds coordinates or a
                mesh's connectivity as data variables.
            member_dim: The dimension, or the dimensions, along which the members lie.
            periodic: The period of each periodic dimension other than longitude, by name.

        Returns:
            An ensemble of one field for a DataArray, or a `stack` of the fields in a Dataset.

        Raises:
            TypeError: If `data` is neither a DataArray nor a Dataset.
            ValueError: If the dimensions and coordinates describe no domain, or as in `from_grid`.
            NotImplementedError: If Dask backs the data and the request cannot be met lazily, as
                with a stack, a truncation or `nan="drop"`.

        Examples:
            >>> import numpy as np
            >>> import xarray as xr
            >>> from gpytorch_phik import Ensemble
            >>> runs = xr.DataArray(
            ...     np.random.default_rng(0).normal(size=(20, 3, 4)),
            ...     coords={"lat": [40, 45, 50], "lon": [0, 5, 10, 15]},
            ...     dims=("run", "lat", "lon"),
            ... )
            >>> ensemble = Ensemble.from_xarray(runs, member_dim="run")
            >>> ensemble.num_members, tuple(ensemble.shape)
            (20, (3, 4))
        """
        source = read_sources.from_xarray(
            data, member_dim, periodic, clamp, nan, copy, accepted(accept)
        )
        return _truncated_if_asked(source, rank, variance)

    @staticmethod
    def from_meshio(
        runs: Iterable[Any] | os.PathLike,
        name: str,
        *,
        clamp: bool = False,
        nan: str = "raise",
        accept: str | Sequence[str] = (),
        rank: int | None = None,
        variance: float | None = None,
    ) -> "Ensemble":
        """Build an ensemble from meshio meshes or mesh files, which all share one mesh.

        `clamp`, `nan`, `accept`, `rank` and `variance` are as in `from_grid`.

        Args:
            runs: One mesh or path for each run, or an XDMF time series whose steps are the runs.
            name: The name of the point data or cell data to read.

        Returns:
            An ensemble of one field. A vector field gives a `stack` of its components, named like
                "velocity_x", without those that are zero everywhere.

        Raises:
            TypeError: If `runs` holds something other than meshes and paths.
            FileNotFoundError: If a file does not exist.
            ValueError: If a file cannot be read, a run lacks `name` or the meshes differ, or as in
                `from_grid`.

        Examples:
            >>> import meshio
            >>> from gpytorch_phik import Ensemble
            >>> nodes, cells = [[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]], [("triangle", [[0, 1, 2]])]
            >>> runs = [meshio.Mesh(nodes, cells, {"head": [0.0, a, a]}) for a in (1.0, 3.0)]
            >>> ensemble = Ensemble.from_meshio(runs, "head")  # or the paths of such meshes
            >>> print(f"{ensemble.mean([[0.5, 0.25]]).item():.2f}")
            1.50
        """
        return _truncated_if_asked(
            read_sources.from_meshio(runs, name, clamp, nan, accepted(accept)), rank, variance
        )

    @staticmethod
    def load(path: str | os.PathLike) -> "Ensemble":
        """Read the ensemble that `save` wrote to `path`. No code in the file is run.

        Returns:
            The ensemble, on the CPU. It is a `MultilevelEnsemble` if the saved one was.

        Raises:
            OSError: If the file cannot be opened.
            ValueError: If the file is damaged, is not a saved ensemble, or has a newer format.
        """
        data = read_archive(path, "Ensemble")
        with decoding(path):
            return wrap(saved_sources.decode(data))

    @staticmethod
    def stack(variables: Mapping[str, "Ensemble"]) -> "Ensemble":
        """Join several variables from the same runs, so that readings of one inform all the others.

        Each variable keeps its domain and its units. Runs are matched by their labels, or else by
        the order that they had before any were dropped. A run that one variable lacks is dropped
        from all, with a warning.

        Args:
            variables: The ensemble of each variable, by name. None may be a stack itself.

        Returns:
            A stack. Its inputs have one more column, the last, which holds the variable's index.
                `inputs` builds them.

        Raises:
            TypeError: If `variables` is not such a dict, or is empty.
            ValueError: If the runs cannot be matched; if the variables differ in batch shape,
                device or truncation; or if one is a function without `points`.
            NotImplementedError: If Dask backs a variable.
        """
        if not isinstance(variables, Mapping) or not variables:
            raise TypeError("Ensemble.stack takes a dict of at least one name and its ensemble.")
        for name, ensemble in variables.items():
            if (
                not isinstance(name, str)
                or not isinstance(ensemble, Ensemble)
                or ensemble.variables
            ):
                raise TypeError(
                    f"Each variable needs a string for a name and an Ensemble that is not itself a "
                    f"stack, got {name!r}: {type(ensemble).__name__}."
                )
        return wrap(Stack.checked({name: ensemble._source for name, ensemble in variables.items()}))

    @property
    def variables(self) -> dict[str, "Ensemble"]:
        """The ensemble of each variable of a stack, by name. Empty for any other ensemble."""
        return dict(zip(self._source.layout.names, map(wrap, self._source.parts), strict=False))

    def lagged(self, past: int, ahead: int = 0, trajectories: Any = None) -> Any:
        """Take the windows of trajectories as members, so that the sensors' history counts.

            member w at lag l = snapshot c_w + l, for l from -past to ahead

        The members of this ensemble must be snapshots in time order, at even steps. Each window
        c_w that lies within one trajectory becomes a member. The runs are not copied.

        Args:
            past: How many earlier steps a window holds.
            ahead: How many later ones, to forecast or to smooth.
            trajectories: A label for each snapshot, (M,), that says which trajectory it is of. A
                Series or a DataArray is matched to labelled runs. If the runs have a coordinate of
                times, a trajectory also ends wherever that does not go on by one step.

        Returns:
            A `LaggedEnsemble`: a stack whose variables are the lags, with `inputs` and `windows`.

        Raises:
            ValueError: If the trajectories are too short or the labels do not fit them, or if the
                ensemble is truncated, multilevel, lagged already or has no nodes.
            NotImplementedError: If Dask backs the ensemble.

        Examples:
            >>> import numpy as np
            >>> from gpytorch_phik import Ensemble, PhIKGP
            >>> inflow = np.random.default_rng(0).normal(size=420)
            >>> fields = np.array([inflow[t : t + 20] for t in range(400)])  # carried to the left
            >>> history = Ensemble.from_grid(fields[:300], [np.arange(20)]).lagged(past=9)
            >>> x, y = history.windows([19], fields[350:, [19]])  # one sensor, at the inflow
            >>> now = PhIKGP(x, y, history, noise=1e-6).predict(history.inputs(0))
            >>> np.allclose(now.mean[-1, 10:], fields[-1, 10:], atol=0.2)  # ten nodes are known
            True
        """
        source = self._source
        source.require_members("A lagged ensemble", "Load the runs with .load() first")
        source.layout.variables[0].nodal  # noqa: B018 (it raises for a function without points)
        if source.truncation or len(source.runs) > 1 or source.runs[0].span > 1:
            raise ValueError(
                "lagged() needs members that are single snapshots, and those of a truncated, "
                "multilevel or lagged ensemble are not. Lag the ensemble of the snapshots."
            )
        return wrap(
            Lagged.of(source, past, ahead, trajectory_numbers(trajectories, source.runs[0]))
        )

    def functional(self, operator: Any) -> "Ensemble":
        """Apply linear functionals, such as an area mean or a flux, to every member.

        To observe or predict the functionals, `stack` the result with the field.

        Args:
            operator: Weights in a member's shape; a dense or sparse matrix (K, P); or a linear
                function that maps one field to K numbers. The function gets a tensor in a member's
                shape, with NaN at masked nodes.

        Returns:
            An ensemble whose `shape` is (K,). Functional j lies at position j.

        Raises:
            ValueError: If `operator` has the wrong shape, is not linear or not finite, or has
                weight on masked nodes; or if the ensemble is warped or has no nodes.
            NotImplementedError: If Dask backs the ensemble.
        """
        weights = on_nodes(operator, "operator", Quantity(self._source.layout, unit="")).values
        return wrap(reduced.functional(self._source, weights))

    def truncate(self, *, rank: int | None = None, variance: float | None = None) -> "Ensemble":
        """Keep only the leading modes of the covariance, its empirical orthogonal functions.

        The mean stays as it is, and the linear constraints that the runs obey still hold. Each
        variable of a stack counts equally in the choice of modes, whatever its units.

        Args:
            rank: The number of modes to keep.
            variance: Instead of `rank`, keep the fewest modes that hold this share of the variance,
                in (0, 1].

        Returns:
            An ensemble whose features are those modes.

        Raises:
            ValueError: Unless exactly one of `rank` and `variance` is given and valid, or if the
                ensemble has no nodes.
            NotImplementedError: If Dask backs the ensemble.
        """
        return wrap(reduced.truncate(self._source, rank, variance))

    def warp(self, lower: Any = 0.0, upper: Any = None, power: Any = None) -> "Ensemble":
        """Model a field y that must stay within bounds through z = (y - lower)^power.

        With an upper bound alone, z = -(upper - y)^power. With both, each half of the range takes
        the form of its nearer bound, scaled so that z lies in [-1, 1]. Linear constraints that the
        runs obey no longer hold after a warp.

        Args:
            lower, upper: The bounds, of which one may be None. For a stack, each may be a dict by
                variable, and a variable without a bound stays as it is.
            power: A number in (0, 1], or for a stack a dict by variable. The default is the power
                under which held-out members are predicted best, by their CRPS.

        Returns:
            An ensemble of z: its `mean`, `variance`, `features` and kernels are those of z, and
                `transform` converts values to z. PhIKGP and HybridGP convert for you, so their
                readings and predictions are in the field's units.

        Raises:
            ValueError: If a bound or the power is invalid, or a run lies outside the bounds; or if
                the ensemble is truncated, is warped already or has no nodes.
            NotImplementedError: If Dask backs the ensemble.
        """
        return wrap(warped(self._source, lower, upper, power, choose_power))

    def to(self, *args: Any, **kwargs: Any) -> "Ensemble":
        """Move the ensemble to another device or dtype. The arguments are those of `Tensor.to`.

        Returns:
            The converted ensemble, or this one if nothing changes.

        Raises:
            TypeError: If the dtype is neither float32 nor float64.
        """
        target = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)
        if target.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"An ensemble must be float32 or float64, got {target.dtype}.")
        return wrap(self._source.to(target.device, target.dtype))

    def __reduce__(self) -> tuple:
        return wrap, (self._source,)


def wrap(source: Source) -> Ensemble:
    """The ensemble of a source. A source has one at a time, so copies of a model share it."""
    ensemble = WRAPPERS.get(id(source))
    if ensemble is None:
        cls = SUBCLASS_FOR_SOURCE.get(type(source), Ensemble)
        ensemble = WRAPPERS[id(source)] = object.__new__(cls)
        ensemble._source = source
    return ensemble


def source_of(ensemble: object) -> Source:
    """The source behind what a user passed as an ensemble. Anything else raises a TypeError."""
    if not isinstance(ensemble, Ensemble):
        raise TypeError(
            f"ensemble must be an Ensemble, got {type(ensemble).__name__}. Build one from your "
            "runs with Ensemble.from_grid, from_mesh, from_points or from_xarray."
        )
    return ensemble._source


def _from_values(
    values: Any,
    domain: Domain,
    clamp: bool,
    nan: str,
    accept: str | Sequence[str],
    rank: int | None,
    variance: float | None,
    copy: bool,
) -> Ensemble:
    """The ensemble of runs that are given as an array of values at the nodes of `domain`."""
    variable = Variable(domain, clamp=clamp, accepted=accepted(accept))
    runs = runs_of(values, len(domain.shape))
    source: Source = Stored.of_runs(values, variable, nan, runs, copy)
    source = suited_to_its_runs(source) if isinstance(domain, PointCloud) else source
    return _truncated_if_asked(source, rank, variance)


def _truncated_if_asked(source: Source, rank: int | None, variance: float | None) -> Ensemble:
    asked = rank is not None or variance is not None
    return wrap(reduced.truncate(source, rank, variance) if asked else source)
