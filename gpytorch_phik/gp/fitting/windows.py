"""Which members are left out together, so that a record of past states does not flatter itself.

Neighbouring states of a record are alike, so one is easily rebuilt from the two beside it, and a
new state is not. So each member that is held out takes its neighbours with it, and only its own
error counts. This is h-block cross-validation. For independent runs the window is the member
alone. The members of a lagged ensemble also take along all that share a snapshot with them.

With S for the posterior covariance of the members' weights, leaving out a window v gives the
errors (S_vv)^-1 (S phi(x))_v, up to the members' scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._tensors import to_work
from ...sources import Source
from ..linalg.triangular import cholesky, inverse_of

# Priors. A correlation below the first lets under a tenth of a member's variance leak.
_ALIKE = 0.25
_CHANCE = 4.0  # standard errors by which neighbours must be alike, so that no order is by luck
_SHARE = 10  # a margin is at most this part of the members, or too few would be left
# Numerical.
_WIDEST = 32  # members in a margin
_MOST_HELD = 192  # members of a level with a margin. Their neighbours would say the same again.


@dataclass(frozen=True, eq=False)
class Windows:
    """H held-out members, each in the middle of a window of w."""

    index: Tensor  # (H, w): the members' numbers
    inside: Tensor  # (..., H, w): false where a window passes its level's end, or its margin
    members: Tensor  # (H,): the size of each one's level
    counts: list[int]  # how many of each level are held out
    # For windows of trajectories: the members' places in time (M,), and how far neighbours reach
    record: tuple[Tensor, int] | None = None

    @classmethod
    def of(cls, source: Source) -> "Windows":
        """Those that the source remembers."""

        def compute() -> "Windows":
            if source.span == 1:
                return cls.among(source.field_sample(), source.levels, _is_design(source))
            return cls.apart(*places_and_reach(source), _MOST_HELD)

        return source.remembered("windows", compute)

    @classmethod
    def apart(cls, places: Tensor, reach: int, most: int) -> "Windows":
        """For members at ascending `places` (M,), each with all that lie within `reach` of it.

        Up to `most` are held out, evenly spread.
        """
        count, held = len(places), min(len(places), most)
        middles = (2 * torch.arange(held, device=places.device) + 1) * count // (2 * held)
        before = middles - torch.searchsorted(places, places[middles] - reach)
        after = torch.searchsorted(places, places[middles] + reach, right=True) - 1 - middles
        widest = int(torch.maximum(before, after).max())
        offsets = torch.arange(-widest, widest + 1, device=places.device)
        inside = (offsets >= -before[:, None]) & (offsets <= after[:, None])
        index = (middles[:, None] + offsets).clamp(0, count - 1)
        return cls(index, inside, to_work(torch.full_like(middles, count)), [held], (places, reach))

    @classmethod
    def among(cls, features: Tensor, levels: Sequence[int], alone: bool = False) -> "Windows":
        """For `features` (..., n, M) all over the field. If `alone`, no neighbours go along."""
        margins = [_margin(part) * (not alone) for part in features.split(list(levels), dim=-1)]
        widest, start, parts = max(int(margin.max()) for margin in margins), 0, []
        offsets = torch.arange(-widest, widest + 1, device=features.device)
        for count, margin in zip(levels, margins, strict=True):
            held = min(count, _MOST_HELD) if widest else count
            middles = (2 * torch.arange(held, device=offsets.device) + 1) * count // (2 * held)
            index = middles[:, None] + offsets
            inside = (index >= 0) & (index < count)
            if widest:
                inside = inside & (offsets.abs() <= margin[..., None, None])
            parts.append(
                (start + index.clamp(0, count - 1), inside, features.new_full((held,), count))
            )
            start += count
        indices, insides, members = zip(*parts, strict=True)
        counts = list(map(len, members))
        return cls(torch.cat(indices), torch.cat(insides, -2), torch.cat(members), counts)

    def with_twins(self, groups: Tensor) -> "Windows":
        """Each held-out member also takes along the others of its group in `groups` (M,).

        A large group, such as all dry days, stays: a new field may well belong to it too.
        """
        twins = groups == groups[self.middle(self.index)].unsqueeze(-1)  # (H, M)
        twins &= twins.sum(-1, keepdim=True) <= min(len(groups) // _SHARE, _WIDEST)
        twins &= self.spread(self.inside.to(self.members), len(groups)) == 0
        half = -(-int(twins.sum(-1).max()) // 2)
        inside, index = twins.to(self.members).topk(2 * half)

        def around(own: Tensor, new: Tensor) -> Tensor:
            return torch.cat([new[:, :half], own, new[:, half:]], dim=-1)

        return replace(
            self, index=around(self.index, index), inside=around(self.inside, inside > 0)
        )

    @property
    def single(self) -> bool:
        """Whether each member is held out, alone."""
        return self.index.shape[-1] == 1

    def shares(self) -> Tensor:
        """(H,): what each squared error of the features counts in the members' mean square."""
        held = torch.cat([self.members.new_full((count,), count) for count in self.counts])
        return (self.members - 2).clamp_min(1) / held

    def of_members(self, values: Tensor) -> Tensor:
        """`values` (..., M) in each window, (..., H, w)."""
        return values.unsqueeze(-1) if self.single else values[..., self.index]

    def gram(self, rows: Tensor) -> Tensor:
        """X'X in each window, (..., H, w, w), for `rows` X (..., r, M)."""
        if self.single:
            return rows.square().sum(-2)[..., None, None]
        columns = self.of_members(rows).movedim(-3, -1)
        return columns @ columns.mT

    def centring(self) -> Tensor:
        """I - 1 1' / M in each window, which is S before any reading: (H, w, w)."""
        identity = torch.eye(self.index.shape[-1], device=self.index.device)
        return identity - 1 / self.members[:, None, None]

    def inverse(self, blocks: Tensor) -> Tensor:
        """(S_vv)^-1, from the `blocks` (..., H, w, w) of S. It is zero outside each window."""
        if self.single:
            return 1 / blocks
        both = self.inside.unsqueeze(-1) & self.inside.unsqueeze(-2)
        identity = torch.eye(both.shape[-1], dtype=blocks.dtype, device=blocks.device)
        return inverse_of(cholesky(blocks.where(both, identity))) * both

    def middle(self, values: Tensor) -> Tensor:
        """The entry (..., H) of `values` (..., H, w) that is the held-out member's own."""
        return values[..., self.index.shape[-1] // 2]

    def times(self, inverse: Tensor, values: Tensor) -> Tensor:
        """`inverse` times each of n sets of `values` (..., n, H, w)."""
        if self.single:
            return inverse[..., None, :, :, 0] * values
        return torch.einsum("...hvw,...nhw->...nhv", inverse, values)

    def errors(self, inverse: Tensor, missed: Tensor) -> Tensor:
        """The held-out members' errors (..., n, H), where S phi is `missed` (..., n, M)."""
        weights = self.middle(inverse)
        if self.single:
            return missed * weights.mT
        return missed @ self.spread(weights, missed.shape[-1]).mT

    def spread(self, weights: Tensor, count: int) -> Tensor:
        """`weights` (..., H, w) within the windows, as weights on all `count` members."""
        zeros = weights.new_zeros(*weights.shape[:-1], count)
        return zeros.scatter_add(-1, self.index.expand(weights.shape), weights)


def places_and_reach(source: Source) -> tuple[Tensor, int]:
    """The members' places in time (M,), and within which distance they are not independent."""
    alike = source.remembered(
        "alike", lambda: 0 if _is_design(source) else int(_margin(source.field_sample()).max())
    )
    if source.span == 1:
        return torch.arange(source.rank, device=source.device), alike
    return torch.tensor(source.runs[0].kept, device=source.device), max(source.span - 1, alike)


def _is_design(source: Source) -> bool:
    """Whether the members are independent runs with known parameters, whose order means nothing.

    Sorted by a parameter, such runs would pass for a record. The snapshots of one run really are a
    record, and are told by a parameter that mostly stays the same from one member to the next.
    """
    parts = [part for part in source.parts if part.layout.variables[0].has_parameters]
    if source.span > 1 or not parts:
        return False
    kept = torch.cat([part.field_sample() for part in parts], dim=-2).diff(dim=-1) == 0
    return not ((2 * kept.sum(-1) >= kept.shape[-1]) & ~kept.all(-1)).any()


def _margin(features: Tensor) -> Tensor:
    """(...): over how many steps the members of one level stay alike."""
    directions = torch.nn.functional.normalize(features, dim=-2, eps=1e-30)
    margin = features.new_zeros(features.shape[:-2], dtype=torch.long)
    alike = torch.ones_like(margin, dtype=torch.bool)
    for lag in range(1, min(features.shape[-1] // _SHARE, _WIDEST) + 1):
        cosines = (directions[..., lag:] * directions[..., :-lag]).sum(-2)
        mean, error = cosines.mean(-1), cosines.std(-1) / cosines.shape[-1] ** 0.5
        alike = alike & (mean > _ALIKE) & (mean > _CHANCE * error)
        if not alike.any():
            break
        margin = margin + alike
    return margin


def stretch_of(levels: Sequence[int], like: Tensor) -> Tensor:
    """(M,): the factor on the features that makes up for one member less on each level."""
    members = torch.cat([like.new_full((count,), count) for count in levels])
    return ((members - 1) / (members - 2).clamp_min(1)).sqrt()


def centred(rows: Tensor, levels: Sequence[int]) -> Tensor:
    """`rows` (..., r, M), less their mean over each level's members."""
    parts = rows.split(list(levels), dim=-1)
    return torch.cat([part - part.mean(-1, keepdim=True) for part in parts], dim=-1)
