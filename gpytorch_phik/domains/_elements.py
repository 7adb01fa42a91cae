"""The isoparametric map of a finite element from local coordinates xi to x, and its inverse."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import torch
from torch import Tensor

# Corners of the unit cube in VTK order. The first four, without z, are those of the square.
_CUBE = ((0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1))


def solve(matrix: Tensor, vector: Tensor) -> Tensor:
    """Least squares for matrices (m, e, d) and vectors (m, e). Zero where a matrix is singular."""
    if matrix.shape[1] != matrix.shape[2]:
        basis, matrix = torch.linalg.qr(matrix)  # normal equations would lose a thin face's width
        vector = (basis * vector[..., None]).sum(1)
    if matrix.requires_grad or vector.requires_grad:
        # Singular matrices are replaced beforehand, or their gradients would be NaN.
        singular = torch.linalg.inv_ex(matrix.detach())[1] != 0
        identity = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
        matrix = torch.where(singular[:, None, None], identity, matrix)
        vector = vector * ~singular[:, None]
    solution, info = torch.linalg.solve_ex(matrix, vector[..., None])
    return solution[..., 0].masked_fill(info[:, None] != 0, 0)


@dataclass(frozen=True)
class ReferenceElement:
    """A linear simplex, or with `cube` a multilinear quadrilateral or hexahedron.

    The position at xi is x = sum_i N_i(xi) v_i, for the shape functions N_i and the vertices v_i.
    Each method takes m cells at once, of k vertices in e dimensions: `vertices` is (m, k, e), x is
    (m, e) and xi is (m, dim).
    """

    dim: int
    cube: bool = False

    @property
    def size(self) -> int:
        """The number of vertices, k."""
        return 2**self.dim if self.cube else self.dim + 1

    def corners(self, like: Tensor) -> Tensor:
        """(k, dim): xi at each vertex."""
        if self.cube:
            return like.new_tensor(_CUBE)[: self.size, : self.dim]
        return torch.eye(self.size, dtype=like.dtype, device=like.device)[:, 1:]

    def weights(self, xi: Tensor) -> Tensor:
        """(m, k): the shape functions."""
        if not self.cube:
            return torch.cat([1 - xi.sum(1, keepdim=True), xi], 1)
        return reduce(torch.mul, self._factors(xi))

    def pinched(self, vertices: Tensor) -> Tensor:
        """(m,): whether the cell is a wedge or a pyramid, whose last corner repeats."""
        return (vertices[:, -1] == vertices[:, -2]).all(1)

    def position(self, vertices: Tensor, xi: Tensor) -> Tensor:
        """(m, e): the position at xi."""
        return (self.weights(xi)[:, None] @ vertices)[:, 0]

    def jacobian(self, vertices: Tensor, xi: Tensor) -> Tensor:
        """(m, e, dim): the derivative of `position`."""
        if not self.cube:
            return (vertices[:, 1:] - vertices[:, :1]).mT
        factors, signs = self._factors(xi), (2 * self.corners(xi) - 1).unbind(1)
        slopes = [
            reduce(torch.mul, [signs[j], *factors[:j], *factors[j + 1 :]]) for j in range(self.dim)
        ]
        return (torch.stack(slopes, 1) @ vertices).mT

    def invert(self, vertices: Tensor, x: Tensor, start: Tensor | None = None) -> Tensor:
        """The xi at which the cell reaches x. If x is outside, the xi of some point of the cell.

        A simplex needs one linear solve. Other cells use Newton's method, from `start` or else from
        the centre, with each iterate clamped to the cell.
        """
        if not self.cube:
            xi = solve(self.jacobian(vertices, x), x - vertices[:, 0]).clamp(min=0)
            return xi / xi.sum(1, keepdim=True).clamp(min=1)
        xi = x.new_full((len(x), self.dim), 0.5) if start is None else start.repeat(len(x), 1)
        rows, pinched = torch.arange(len(x), device=x.device), self.pinched(vertices).any()
        for _ in range(30):
            old = xi[rows]
            # Where corners repeat, as in a wedge or a pyramid, the Jacobian is singular at one.
            slopes = self.jacobian(vertices, old.clamp(max=1 - 1e-12) if pinched else old)
            step = solve(slopes, x - self.position(vertices, old))
            xi[rows] = new = (old + step).clamp(0, 1)
            moving = (new - old).abs().amax(1) > 1e-9
            rows, vertices, x = rows[moving], vertices[moving], x[moving]
            if not len(rows):
                break
        return xi

    def closest(self, vertices: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """xi of the cell's point nearest to x, and the distance (m,)."""
        best = self.invert(vertices, x)
        least = (self.position(vertices, best) - x).norm(dim=1)
        corners = self.corners(x)
        for face, face_vertices in self._faces():
            xi = face.weights(face.invert(vertices[:, face_vertices], x)) @ corners[face_vertices]
            distance = (self.position(vertices, xi) - x).norm(dim=1)
            best = torch.where((distance < least)[:, None], xi, best)
            least = torch.fmin(distance, least)
        return best, least

    def tangents(self, vertices: Tensor, xi: Tensor) -> Tensor:
        """(m, e, any): vectors that span the lowest-dimensional face on which xi lies."""
        tiny = 1e3 * torch.finfo(xi.dtype).eps
        if self.cube:
            return self.jacobian(vertices, xi) * ((xi > tiny) & (xi < 1 - tiny))[:, None]
        weights = self.weights(xi)
        anchor = vertices[torch.arange(len(xi), device=xi.device), weights.argmax(1)]
        return ((vertices - anchor[:, None]) * (weights > tiny)[..., None]).mT

    def _factors(self, xi: Tensor) -> list[Tensor]:
        """For each axis j, the factor (m, k) of every shape function: xi_j or 1 - xi_j."""
        corners = self.corners(xi).bool()
        return [
            torch.where(corners[:, j], xi[:, j, None], 1 - xi[:, j, None]) for j in range(self.dim)
        ]

    def _faces(self) -> Iterator[tuple["ReferenceElement", list[int]]]:
        """The edges and facets, each with its vertices."""
        if not self.cube:
            for dim in range(1, self.dim):
                for which in combinations(range(self.size), dim + 1):
                    yield ReferenceElement(dim), list(which)
            return
        for a, b in combinations(range(self.size), 2):
            if sum(u != v for u, v in zip(_CUBE[a], _CUBE[b], strict=True)) == 1:
                yield ReferenceElement(1), [a, b]
        for j in range(3 if self.dim == 3 else 0):
            for side in (0, 1):
                facet = [_CUBE.index((*c[:j], side, *c[j:2])) for c in _CUBE[:4]]
                yield ReferenceElement(2, True), facet
