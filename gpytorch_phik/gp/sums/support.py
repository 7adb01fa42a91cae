"""The nodes that weighted sums rest on, and the ensemble at them."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from scipy.sparse import csr_matrix
from torch import Tensor

from ..._limits import blocks
from ..._progress import progress_bar
from ..._tensors import product, work_dtype
from ...sources import EnsembleAtPoints, HeldAtPoints, Source, Variable
from ...sources.at_points import joined


class Support:
    """The n `nodes` that have any weight, and the `weights` (K, n) on them."""

    def __init__(self, source: Source, weights: csr_matrix) -> None:
        self.source, layout = source, source.layout
        used = np.zeros(weights.shape[1], dtype=bool)
        used[weights.indices] = True
        self.nodes = np.flatnonzero(used)
        columns = (used.cumsum() - 1)[weights.indices]
        shape = weights.shape[0], len(self.nodes)
        self.weights = csr_matrix((weights.data, columns, weights.indptr), shape)
        self.variable = np.searchsorted(np.cumsum(layout.sizes), self.nodes, side="right")
        self.warped = any(layout.variables[v].warp for v in np.unique(self.variable))

    @cached_property
    def places(self) -> np.ndarray:
        """Coordinates (n, e) in which near nodes are near. The last sets the variables apart."""
        layout = self.source.layout
        x = layout.nodes_at(torch.as_tensor(self.nodes, device=self.source.device))
        places = layout.coordinates(x, Variable.unit_embedding).cpu().numpy()
        return np.column_stack([places, 10.0 * self.variable])

    def tensor(self, values: np.ndarray) -> Tensor:
        device = self.source.device
        return torch.as_tensor(values, dtype=work_dtype(device), device=device)

    def at(self, columns: np.ndarray | slice) -> EnsembleAtPoints:
        """The ensemble at some of the nodes. A stack's are read from each variable's own runs."""
        source, nodes, variable = self.source, self.nodes[columns], self.variable[columns]
        layout, parts = source.layout, []
        if not layout.names:
            return source.at_nodes(torch.as_tensor(nodes, device=source.device))
        for v in np.unique(variable).tolist():
            index = nodes[variable == v] - sum(layout.sizes[:v])
            at = source.parts[v].at_nodes(torch.as_tensor(index, device=source.device))
            parts.append(HeldAtPoints(layout.tag(at.x, v), at.mean, at.features))
        order = np.argsort(np.argsort(variable, kind="stable"))
        return joined(parts).take(torch.as_tensor(order, device=source.device))

    def rows(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each sum that has any weight: its number, its columns and their weights."""
        weights = self.weights
        for k, (start, stop) in enumerate(pairwise(weights.indptr)):
            if stop > start:
                yield k, weights.indices[start:stop], weights.data[start:stop]

    def blocks(self, numbers_each: int) -> Iterator[tuple[EnsembleAtPoints, Tensor, Tensor]]:
        """Blocks of nodes, with the numbers (k,) of the sums that they enter and the weights."""
        source, by_column = self.source, self.weights.tocsc()
        features = source.rank * source.batch_shape.numel()
        numbers_each = max(numbers_each, features, by_column.shape[0] // 8)
        with progress_bar("Evaluating", " points", len(self.nodes)) as bar:
            for columns in blocks(len(self.nodes), numbers_each, source.device):
                part = by_column[:, columns].tocsr()
                sums = np.flatnonzero(np.diff(part.indptr))
                index = torch.as_tensor(sums, device=self.source.device)
                yield self.at(columns), index, self.tensor(part[sums].toarray())
                bar.update(part.shape[1])

    def as_points(self) -> EnsembleAtPoints:
        """Each sum as a point, with the sums of the means and of the features, at any position."""
        source, count = self.source, self.weights.shape[0]
        mean = self.tensor(np.zeros((*source.batch_shape, count)))
        features = mean.new_zeros(*mean.shape, source.rank)
        for at, sums, weights in self.blocks(0):
            mean.index_add_(-1, sums, at.mean @ weights.T)
            features.index_add_(-2, sums, product(weights, at.features))
        return HeldAtPoints(self.at(slice(1)).x.expand(count, -1), mean, features)
