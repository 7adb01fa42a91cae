"""Choosing the stretch of a point cloud from its runs.

The stretch is a factor on each axis, and decides which points count as neighbours.
"""

from dataclasses import replace
from typing import TypeVar, cast

import numpy as np
import torch

from ..domains import PointCloud
from .base import Source
from .variable import Variable

_AnySource = TypeVar("_AnySource", bound=Source)


@torch.no_grad()
def suited_to_its_runs(source: Source) -> Source:
    """The same runs, on their cloud with the stretch under which they are interpolated best."""
    (variable,) = source.layout.variables
    cloud = cast(PointCloud, variable.domain)
    if cloud.dim == 1:
        return source
    unit = source.scales().sqrt().unsqueeze(-1)

    def read(nodes: np.ndarray) -> np.ndarray:
        at = source.at_nodes(torch.as_tensor(nodes.ravel(), device=source.device))
        fields = torch.cat([at.mean.unsqueeze(-1), at.features], dim=-1) / unit
        return fields.movedim(-2, 0).reshape(*nodes.shape, -1).cpu().numpy()

    cloud = cloud.suited_to(read, np.flatnonzero(variable.valid().cpu().numpy()))
    return source.with_variables(lambda variable: replace(variable, domain=cloud))


def stretched_clouds(source: Source) -> list[PointCloud]:
    """The point clouds that have a stretch, among the domains of all variables and levels."""
    clouds = []

    def note(variable: Variable) -> Variable:
        if isinstance(variable.domain, PointCloud) and variable.domain.stretch is not None:
            clouds.append(variable.domain)
        return variable

    source.with_variables(note)
    return clouds


def on_shared_clouds(source: _AnySource) -> _AnySource:
    """Give all variables and levels on the same nodes one stretch, the geometric mean of theirs.

    They then interpolate alike, so a constraint between them also holds between the nodes.
    """
    clouds, shared = stretched_clouds(source), {}
    for cloud in clouds:
        logs = np.log([cast(np.ndarray, c.stretch) for c in clouds if c.has_nodes_of(cloud)])
        if np.ptp(logs, axis=0).any():
            shared[id(cloud)] = cloud.stretched(np.exp(logs.mean(0)))
    if not shared:
        return source
    restretched = source.with_variables(
        lambda v: replace(v, domain=shared.get(id(v.domain), v.domain))
    )
    return cast(_AnySource, restretched)
