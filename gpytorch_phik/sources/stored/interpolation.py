"""Interpolating stored values with a stencil: for each point, some nodes and their weights."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..._derivatives import in_transform, on_host, tracked
from ..._tensors import broadcast, free_to_read, product
from ...domains import Domain, Stencil
from ...errors import OutOfDomainError
from ..at_points import EnsembleAtPoints
from .statistics import Statistics


def locate(domain: Domain, x: Tensor, mask: Tensor | None, clamp: bool) -> Stencil:
    """The stencil of `x`, with the weight of masked nodes handed to their valid neighbours."""
    if mask is None:
        return domain.locate(x, clamp=clamp)
    (index, weight), inside = domain.try_to_locate(x, clamp=clamp)
    weight = weight.masked_fill(mask[index], 0.0)
    stranded = weight.sum(-1) < 1e-9
    if not (inside & ~stranded.any()):  # waits for the device only once
        if not inside:
            domain.locate(x, clamp=clamp)  # raises, and names the point
        if not clamp:
            where = stranded.nonzero()[0].tolist()
            raise OutOfDomainError(
                f"Point {where[0] if len(where) == 1 else tuple(where)} at "
                f"{x[tuple(where)].tolist()} lies on masked nodes, where no member has a value.",
                on_host(stranded),
                "Drop or move the others. Building the ensemble with clamp=True would silently "
                "move each to the nearest valid node, however far that is.",
            )
        index = index.clone()
        index[stranded] = domain.nearest(x[stranded].detach(), ~mask).unsqueeze(-1)
        weight = weight.masked_fill(stranded.unsqueeze(-1), 1.0)
    return Stencil(index, weight / weight.sum(-1, keepdim=True))


def interpolate(
    table: Tensor, stencil: Stencil, gather: Callable[[Tensor], Tensor] | None = None
) -> Tensor:
    """The rows of `table` (..., K, P), interpolated to the stencil's points as (..., K, n).

    If `gather` is given, it reads the values at nodes (..., K, n) in place of the table.
    """
    index, weight = stencil
    shape = (*broadcast(table.shape[:-2], index.shape[:-2]), table.shape[-2], index.shape[-2])

    def corner(k: int) -> Tensor:
        nodes = index[..., None, :, k].expand(shape)
        return gather(nodes) if gather else table.expand(*shape[:-1], -1).gather(-1, nodes)

    add = Tensor.addcmul if in_transform() else Tensor.addcmul_  # vmap has no rule for the latter
    total = corner(0) * weight[..., None, :, 0]
    for k in range(1, index.shape[-1]):
        total = add(total, corner(k), weight[..., None, :, k])
    return total


class InterpolatedAtPoints(EnsembleAtPoints):
    """Stored statistics, interpolated to arbitrary points."""

    def __init__(self, x: Tensor, stencil: Stencil, stored: Statistics) -> None:
        super().__init__(x)
        self._stencil = stencil
        self._stored = stored

    @cached_property
    def mean(self) -> Tensor:
        return interpolate(self._stored.mean.unsqueeze(-2), self._stencil).squeeze(-2)

    @cached_property
    def features(self) -> Tensor:
        return interpolate(self._stored.table, self._stencil, self._stored.gather).mT

    @cached_property
    def variance(self) -> Tensor:
        if self._cells is None:
            return self.features.square().sum(-1)
        corners, cell = self._cells
        weight, total = self._stencil.weight.T, torch.zeros((), device=cell.device)
        for k in range(len(weight)):  # the upper triangle of each cell's Gram matrix, by rows
            row = (corners[..., k : k + 1, :] * corners[..., k:, :]).sum(-3)
            terms = row.gather(-1, cell.expand(*row.shape[:-1], -1)) * weight[k:]
            total = total + weight[k] * (2 * terms.sum(-2) - terms[..., 0, :])
        return total.clamp_min(0.0)

    def project(self, weights: Tensor) -> Tensor:
        if self._cells is None:
            return super().project(weights)
        corners, cell = self._cells
        width, count = corners.shape[-2:]
        local = (cell + count * torch.arange(width, device=cell.device).unsqueeze(-1)).T
        projected = product(weights, corners.flatten(-2))
        return interpolate(projected, Stencil(local, self._stencil.weight))

    @cached_property
    def _cells(self) -> tuple[Tensor, Tensor] | None:
        """Features at the corners of the cells in use (..., M, k, cells), and each point's cell.

        When many points share a cell, as fine nodes do on a coarse level, it is far cheaper to
        combine the members at the k corners first than to interpolate each member. When that would
        not pay, this is None.
        """
        index = self._stencil.index
        if index.dim() > 2 or len(index) < 256 or not free_to_read(index):
            return None
        # Group the points by a hash of their cell's nodes, and check below that none collided.
        cell_hash = index[:, 0] * 2**31 + index[:, -1] * 7919 + index[:, index.shape[1] // 2]
        hashes, cell = torch.unique(cell_hash, return_inverse=True)
        if 2 * len(hashes) > len(index):
            return None
        nodes = index.new_empty(index.shape[-1], len(hashes)).index_copy_(1, cell, index.T)
        if not torch.equal(nodes.gather(1, cell.expand(len(nodes), -1)), index.T):
            return None
        corners = self._stored.gather(nodes.flatten().expand(*self._stored.table.shape[:-1], -1))
        return corners.unflatten(-1, nodes.shape), cell

    def rounded(self) -> EnsembleAtPoints:
        return self if self._cells else super().rounded()

    def with_statistics(self, stored: Statistics) -> EnsembleAtPoints:
        """Other statistics on the same nodes, interpolated with the same stencil."""
        return InterpolatedAtPoints(self.x, self._stencil, stored)

    def block(self, rows: slice) -> EnsembleAtPoints:
        x = self.x[..., rows, :]
        index, weight = (part[..., rows, :] for part in self._stencil)
        on_nodes = index.dim() == 2 and index.shape[-1] == 1 and not tracked(weight)
        if on_nodes and len(index) and free_to_read(index) and (index.diff(dim=0) == 1).all():
            return self._stored.select(slice(int(index[0]), int(index[-1]) + 1)).as_points(x)
        return InterpolatedAtPoints(x, Stencil(index, weight), self._stored)
