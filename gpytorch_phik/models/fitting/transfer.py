"""The prior that keeps a stack's readings informative about the variables that have few or none.

A correction belongs to one variable, so what it explains tells nothing of the others. The readings
cannot show that loss, and favour a correction just for being free of the runs' sampling error. The
members can, since all their variables are known.
"""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ...ensemble import source_of
from ...gp.fitting.field_errors import field_errors
from ...gp.fitting.nuggets import nuggets
from ...gp.fitting.windows import Windows
from ...gp.linalg.triangular import cholesky, solve_lower
from ...gp.observations.readings import Readings
from ...kernels import HybridKernel
from .evidence import Evidence

_NODES = 32  # numerical: of each variable


class UnreadVariablesPrior:
    """-(N / 2) log(E / E0): the unread variables count as much as the N readings do.

    E0 is the squared error with which the best regulariser rebuilds those variables of held-out
    members. E adds the mean squared difference between its estimate and the hybrid's.

    Args:
        kernel: The hybrid's.
        groups: All the readings of the fit. The first, from all over the field, stand for them.
        evidence: That of the first.
    """

    def __init__(self, kernel: HybridKernel, groups: list[Readings], evidence: Evidence) -> None:
        source, self._evidence = source_of(kernel.ensemble), evidence
        layout, at, observed = source.layout, groups[0].sensors, evidence.seen
        variables = len(layout.variables)
        counts = torch.stack(
            [
                (
                    one_hot(layout.variable(readings.sensors.x), variables)
                    * ~readings.residual.isnan()[..., None]
                )
                .sum((0, -2))
                .to(at.mean)
                for readings in groups
            ]
        ).sum(0)
        # A variable is the less of a concern, the nearer it comes to its share of the readings.
        unread = (1 - variables * counts / counts.sum(-1, keepdim=True).clamp_min(1)).clamp_min(0)
        self._strength = (counts.sum(-1) * unread.amax(-1) / 2).unsqueeze(-1)

        nodes = source.sample(_NODES)
        weight = (
            (layout.by_variable(unread, nodes.x) / source.scale_at(nodes.x)).sqrt().unsqueeze(-1)
        )
        seen = (observed / source.scale_at(at.x).sqrt()).unsqueeze(-1)
        read, field, alphas = at.features * seen, nodes.features * weight, nuggets(at.mean, 2)
        errors = field_errors(read, field, source.levels, Windows.of(source), alphas)
        least, best = errors.min(-1, keepdim=True)
        self._least = least.clamp_min(1e-12)  # numerical
        identity = torch.eye(read.shape[-2], device=read.device)
        self._root = cholesky(read @ read.mT + alphas[best].unsqueeze(-1) * identity)
        self._estimate = solve_lower(self._root, read @ field.mT)
        self._cross = kernel.physics().cross(at, nodes) * seen * weight.mT

    def __call__(self, values: dict[str, Tensor]) -> Tensor:
        """(..., S), for each hyperparameter's values (..., S, k) by its name."""
        lower, _ = self._evidence.factorised(values)
        gain = torch.cholesky_solve(self._cross.unsqueeze(-3), lower) * values[
            "physics_scale"
        ].unsqueeze(-1)
        difference = self._root.mT.unsqueeze(-3) @ gain - self._estimate.unsqueeze(-3)
        return -self._strength * (difference.square().sum((-1, -2)) / self._least).log1p()
