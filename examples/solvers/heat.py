"""Heat flow du/dt = div(kappa(u) grad u) in the hollow sphere 2 < |x| < 4, until t = 10.

The temperature starts at 0 and stays 0 on the inner sphere. Half of the outer sphere is heated.
The truth has kappa = 1 + exp(0.05 u); the members have kappa = 2 + xi u, xi uniform in [0.2, 0.4].

What the paper leaves open:

- The angles. theta is the polar angle in [0, pi] and phi the azimuth in [-pi, pi], so that the
  flux falls smoothly to zero at the edge of the heated half, y > 0.
- The mesh. ``PAPER`` has 12,978 unknowns against the paper's 12,854, counting those on the inner
  sphere. Its cells are about as thick as they are wide, and the six sensors are nodes.
- The time scheme. BDF2 with 20 steps: the field is close to steady at t = 10.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from skfem import Basis, ElementTetP2, FacetBasis, LinearForm
from skfem.models.poisson import laplace, mass

from . import cache, shell, sparse

Function = Callable[[np.ndarray], np.ndarray]

INNER, OUTER = 2.0, 4.0
SENSORS = np.array([[3.0, 0, 0], [-3, 0, 0], [0, 3, 0], [0, -3, 0], [0, 0, 3], [0, 0, -3]])

_TOLERANCE = 1e-8  # of a step's iteration, relative to the largest temperature
_TYPICAL_CONDUCTIVITY = 3.0  # affects the speed of that iteration, not its limit


class Setup(NamedTuple):
    """The mesh (see ``shell.hollow_sphere``), the time steps, and the flux's exponent."""

    divisions: int = 6
    layers: int = 4
    steps: int = 20
    duration: float = 10.0
    flux_power: float = 2.0


PAPER = Setup()  # 12,978 unknowns
QUICK = Setup(divisions=2, layers=2, steps=10)  # 810 unknowns


def paper_flux(x: np.ndarray, power: float = 2.0) -> np.ndarray:
    """The heat entering through the outer sphere at x (3, ...); returns (...)."""
    theta = np.arctan2(np.hypot(x[0], x[1]), x[2])
    phi = np.arctan2(x[1], x[0]).clip(min=0)
    return (theta * (np.pi - theta) * phi * (np.pi - phi)) ** power


class Sphere:
    """The discrete problem on quadratic tetrahedra. ``sphere(setup)`` shares one between runs.

    ``nodes`` (P, 3) locates the unknowns, ``cells`` (C, 4) are linear tetrahedra over all of them,
    and ``inner`` lists the indices of those on the inner sphere. ``flux`` replaces ``paper_flux``.

    With Kirchhoff's potential w(u), the integral of kappa from 0 to u, the equations are
    M du/dt + K w(u) = f. No matrix depends on kappa, so one assembly and one sparse LU serve every
    step of every run.
    """

    def __init__(self, setup: Setup = PAPER, *, flux: Function | None = None) -> None:
        if setup.steps < 1 or not setup.duration > 0:
            raise ValueError(f"setup must have positive steps and duration, got {setup}.")
        self.setup, self._flux = setup, flux or partial(paper_flux, power=setup.flux_power)
        self._mesh = shell.hollow_sphere(INNER, OUTER, setup.divisions, setup.layers)
        self.nodes = self._mesh.doflocs.T.copy()
        self.cells = shell.split_in_eight(self.nodes, self._mesh.dofs.element_dofs.T)
        self.inner = np.flatnonzero(np.isclose(np.linalg.norm(self.nodes, axis=1), INNER))

    @cached_property
    def system(self) -> tuple:
        """The mass matrix M (P, P), the stiffness matrix K (P, P) and the load f (P,)."""
        mesh, element = self._mesh, ElementTetP2()
        basis = Basis(mesh, element, intorder=5)
        on_outer = np.isclose(np.linalg.norm(self.nodes, axis=1), OUTER)
        outer = FacetBasis(mesh, element, facets=np.flatnonzero(on_outer[mesh.facets].all(axis=0)))
        load = LinearForm(lambda v, w: self._flux(w.x) * v).assemble(outer)
        return mass.assemble(basis), laplace.assemble(basis), load

    @cached_property
    def _reduced(self) -> tuple:
        """The free nodes; M / dt, K and f on them; and a solver for a typical step's Jacobian."""
        free = np.setdiff1d(np.arange(len(self.nodes)), self.inner)
        m, k, load = self.system
        m, k = m[free][:, free] * (self.setup.steps / self.setup.duration), k[free][:, free]
        return free, m, k, load[free], sparse.factorize(1.5 / _TYPICAL_CONDUCTIVITY * m + k)

    def solve(self, conductivity: Function) -> np.ndarray:
        """The final temperature (P,) for a smooth positive law kappa(u), applied elementwise."""
        free, m, k, load, precondition = self._reduced
        points, weights = np.polynomial.legendre.leggauss(6)

        def kappa(u: np.ndarray) -> np.ndarray:
            values = np.broadcast_to(conductivity(u), u.shape)
            if not (np.isfinite(values) & (values > 0)).all():
                raise ValueError(
                    f"conductivity must be positive and finite, got {values.min():.3g} to "
                    f"{values.max():.3g}; if the law is, the iteration overshot: weaken the flux."
                )
            return values

        def advance(rate: float, past: np.ndarray, guess: np.ndarray) -> np.ndarray:
            def correction(u: np.ndarray) -> np.ndarray:
                potential = u * (weights / 2 @ kappa(np.outer((points + 1) / 2, u)))
                return precondition(load - m @ (rate * u - past) - k @ potential) / kappa(u)

            return _fixed_point(correction, guess)

        before = np.zeros(len(free))
        u = advance(1.0, before, before)  # backward Euler starts BDF2
        for _ in range(self.setup.steps - 1):
            before, u = u, advance(1.5, 2 * u - before / 2, 2 * u - before)
        field = np.zeros(len(self.nodes))
        field[free] = u
        return field


@lru_cache(maxsize=2)
def sphere(setup: Setup = PAPER) -> Sphere:
    """The shared problem for a setup. Its matrices are built by the first solve."""
    return Sphere(setup)


def truth(setup: Setup = PAPER, *, folder: cache.Folder = cache.FOLDER) -> np.ndarray:
    """The cached temperature (P,) under the exact law."""
    return cache.run_all(_truth, [(setup,)], name="heat-truth", folder=folder, uses=[shell])[0]


def members(
    count: int, setup: Setup = PAPER, *, start: int = 0, folder: cache.Folder = cache.FOLDER
) -> np.ndarray:
    """The cached members (count, P) numbered from start. A member's number seeds its xi."""
    runs = [(setup, index) for index in range(start, start + count)]
    return cache.run_all(_member, runs, name="heat-members", folder=folder, uses=[shell])


def _truth(setup: Setup) -> np.ndarray:
    return sphere(setup).solve(lambda u: 1 + np.exp(0.05 * u))


def _member(setup: Setup, index: int) -> np.ndarray:
    xi = np.random.default_rng(index).uniform(0.2, 0.4)
    return sphere(setup).solve(lambda u: 2 + xi * u)


def _fixed_point(correction: Function, u: np.ndarray) -> np.ndarray:
    """Iterate u += correction(u) to its limit, with Anderson's acceleration."""
    steps, targets = [], []
    for _ in range(200):
        step = correction(u)
        u = u + step
        if not np.abs(u).max() < 1e100:
            break
        if np.abs(step).max() <= _TOLERANCE * np.abs(u).max():
            return u
        steps, targets = [*steps[-5:], step], [*targets[-5:], u]
        if len(steps) > 1:
            changes = np.diff(steps, axis=0)
            mix = np.linalg.lstsq(changes @ changes.T, changes @ step, rcond=None)[0]
            u = u - mix @ np.diff(targets, axis=0)
    raise RuntimeError("A time step did not converge; raise setup.steps or weaken the flux.")
