"""What one can ask of an ensemble: its sizes, its statistics, and its inputs and units."""

import math
import os
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._tensors import as_tensor
from ..io.archive import sources as saved_sources
from ..io.archive.container import write_archive
from ..io.reader.points import as_inputs
from ..io.reader.quantities import Quantity
from ..io.reader.values import in_unit
from ..sources import Source
from .accepted import accepted


class EnsembleQueries:
    """The base class of `Ensemble`, with the methods that return no further ensemble."""

    _source: Source

    @property
    def num_members(self) -> int:
        """The number of runs M, summed over all levels of a multilevel ensemble."""
        return sum(self._source.levels) or self.rank

    @property
    def rank(self) -> int:
        """The number of features: `num_members`, or the number of modes that `truncate` kept."""
        return self._source.rank

    @property
    def batch_shape(self) -> torch.Size:
        """The dimensions in front of the members, which hold one prior for each scenario."""
        return self._source.batch_shape

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the runs and of the results: float32 or float64."""
        return self._source.dtype

    @property
    def device(self) -> torch.device:
        """The device that holds the runs."""
        return self._source.device

    @property
    def dim(self) -> int | None:
        """The number of input columns d. None for a function without `points`, which takes any."""
        return self._source.layout.dim

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one member.

        For a stack of V variables it is (V, *shape) if they all have one shape. Otherwise it is
        (P,), with the nodes of one variable after another.
        """
        return self._source.layout.shape

    @property
    def nodes(self) -> Tensor:
        """The position of every node, (P, d), in the order of a flattened member."""
        return self._source.layout.nodes().clone()

    @property
    def mask(self) -> Tensor:
        """A bool tensor in a member's shape, True at the nodes that have no values."""
        return self._source.mask()

    def contains(self, x: Any, *, clamp: bool | None = None) -> Tensor:
        """Which positions would be accepted, for a sensor or a prediction.

        It is False outside the domain, in a hole, on masked nodes, at an unknown label, and for NaN
        or a mark such as -999. `table[ensemble.contains(table).numpy()]` keeps the other rows.

        Args:
            x: Positions (..., n, d), or a table of them if the ensemble has named coordinates.
            clamp: Answer as if the ensemble had been built with this `clamp`. One with `clamp=True`
                accepts positions however far outside, and False tells which really lie inside.

        Returns:
            A bool tensor (..., n).

        Raises:
            ValueError: If `x` has the wrong shape, lacks a column, or holds text that is no number
                or date where one is needed.
            TypeError: If `x` is a table and the coordinates have no names, or `clamp` is no bool.
        """
        if not isinstance(clamp, bool | None):
            raise TypeError(f"clamp must be True, False or None, got {clamp!r}.")
        source = self._source
        if clamp is not None and any(v.clamp != clamp for v in source.layout.variables):
            source = source.with_variables(lambda variable: replace(variable, clamp=clamp))
        return accepted(source, x)

    def mean(self, x: Any = None) -> Tensor:
        """The prior mean mu(x).

        Args:
            x: Positions (..., n, d), or a table of them if the ensemble has named coordinates.
                Leave it out for the whole field.

        Returns:
            A tensor (..., n). Without `x` it is (*batch_shape, *shape), with NaN at masked nodes.

        Raises:
            OutOfDomainError: If a position lies outside the domain or on masked nodes, and the
                ensemble was built without `clamp`. See `contains`.
            ValueError: If `x` has the wrong shape, or is left out for an ensemble without nodes.
            NotImplementedError: If `x` is left out and Dask backs the ensemble.
        """
        return self._statistic(x, "mean")

    def variance(self, x: Any = None) -> Tensor:
        """The prior variance k(x, x).

        Args:
            x: Positions (..., n, d), as in `mean`. Leave it out for the whole field.

        Returns:
            A tensor (..., n). Without `x` it is (*batch_shape, *shape), with NaN at masked nodes.

        Raises:
            OutOfDomainError, ValueError, NotImplementedError: As in `mean`.
        """
        return self._statistic(x, "variance")

    def features(self, x: Any) -> Tensor:
        """The features phi(x), whose inner products are the prior covariances.

        Args:
            x: Positions (..., n, d), as in `mean`.

        Returns:
            A tensor (..., n, rank).

        Raises:
            OutOfDomainError, ValueError: As in `mean`.
        """
        x = as_inputs(self._source, x, "x")
        return self._source.at(x).features.to(self._source.result_dtype(x))

    def _statistic(self, x: Any, name: str) -> Tensor:
        """The "mean" or the "variance" at `x`, or over the whole field."""
        source = self._source
        if x is None:
            with torch.no_grad():
                mean, variance = source.node_statistics()
                flat = mean if name == "mean" else variance
                return source.layout.unflatten(flat.to(self.dtype, copy=True))
        x = as_inputs(source, x, "x")
        blocks = source.at(x).split(sum(source.levels) * math.prod(x.shape[:-2]))
        return torch.cat([getattr(block, name) for block in blocks], -1).to(source.result_dtype(x))

    def inputs(self, variable: str, x: Any = None) -> Tensor:
        """Build the inputs at which a stack reads one of its variables.

        Args:
            variable: The variable's name.
            x: Positions in that variable's domain, (..., n, d) with its d columns. The default is
                every node of it at which a sensor can be.

        Returns:
            A tensor (..., n, dim): the positions, then zeros if another variable has more
                coordinates, then the variable's index.

        Raises:
            KeyError: If the stack has no such variable.
            ValueError: If the ensemble is not a stack, or `x` has the wrong shape.
        """
        layout = self._source.layout
        if not layout.names:
            raise ValueError(
                "inputs() is for Ensemble.stack; other ensembles take plain positions."
            )
        index = layout.index_of(variable)
        part = self._source.parts[index]
        x = part.layout.nodes()[part.layout.valid()] if x is None else as_inputs(part, x, "x")
        return layout.tag(x, index)

    def transform(self, y: Any, x: Any = None) -> Tensor:
        """Convert values from the field's units to the z of a warped ensemble; see `warp`.

        Use it for the targets of your own ExactGP. Values without a warp stay as they are.

        Args:
            y: Values in the field's units, (..., n) or in a member's shape.
            x: Their inputs, (..., n, d). Only a stack needs them, to tell its variables apart, and
                only if `y` is not in a member's shape.

        Returns:
            z, in the shape of `y`.

        Raises:
            ValueError: If a value lies outside the warp's bounds, or a stack needs `x`.
        """
        layout = self._source.layout
        x = None if x is None else as_inputs(self._source, x, "x")
        y, variable = self._with_variables(in_unit(y, "y", Quantity(layout, x)), x)
        layout.check_bounds(variable, y, "y")
        return layout.by_warp(variable, y, lambda warp: warp.forward(y))

    def untransform(self, z: Any, x: Any = None) -> Tensor:
        """Convert the z of a warped ensemble back to the field's units, undoing `transform`.

        Use it for samples and quantiles. The mean of a normal z converts to the field's median, not
        to its mean.

        Args:
            z: Warped values, (..., n) or in a member's shape.
            x: Their inputs, as in `transform`.

        Returns:
            Values within the warp's bounds, in the shape of `z`.

        Raises:
            ValueError: If a stack needs `x`.
        """
        x = None if x is None else as_inputs(self._source, x, "x")
        z, variable = self._with_variables(z, x)
        return self._source.layout.by_warp(variable, z, lambda warp: warp.inverse(z))

    def _with_variables(self, values: Any, x: Tensor | None) -> tuple[Tensor, Tensor]:
        """The values as a tensor, and the index of the variable that each belongs to."""
        layout, values = self._source.layout, as_tensor(values, "values", self.device)
        if x is not None:
            return values, layout.variable(x)
        if layout.names and values.shape[-len(layout.shape) :] != layout.shape:
            raise ValueError("Each variable of a stack has its own warp, so pass the inputs too.")
        return values, layout.node_variables(self.device)

    def save(self, path: str | os.PathLike) -> None:
        """Write the ensemble to `path`, for `load` to read.

        If writing fails, a file that was already there stays whole.

        Raises:
            TypeError: If the ensemble comes from a function, since a saved file holds no code.
            NotImplementedError: If Dask backs the ensemble.
            ValueError: If `path` is a folder or a device.
            OSError: If the file cannot be written.
        """
        write_archive(path, "Ensemble", saved_sources.encode(self._source))

    def __repr__(self) -> str:
        source = self._source
        dropped = sum(runs.given - len(runs.kept) for runs in source.runs if runs.span == 1)
        facts = [f"members={'+'.join(map(str, source.levels))}"] if source.runs else []
        facts += [f"dropped={dropped}"] if dropped else []
        facts += [f"rank={self.rank}"] if source.truncation else []
        facts += [f"batch_shape={tuple(self.batch_shape)}"] if self.batch_shape else []
        facts += [*source.describe(), f"dtype={self.dtype}"]
        facts += [f"device={self.device}"] if self.device.type != "cpu" else []
        return f"{type(self).__name__}({', '.join(facts)})"
