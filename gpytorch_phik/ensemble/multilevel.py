"""The ensemble that combines runs at several resolutions."""

from collections.abc import Sequence

from ..io.read_sources import in_units_like
from ..sources.multilevel.checks import level_names
from ..sources.multilevel.levels import LevelSummary
from ..sources.multilevel.source import Multilevel
from .building import SUBCLASS_FOR_SOURCE, WRAPPERS, Ensemble, wrap


class MultilevelEnsemble(Ensemble):
    """Many coarse runs and few fine ones, combined by multilevel Monte Carlo.

        mu = mu_base + sum_l mean(fine_l - coarse_l)
        k = k_base + sum_l cov(fine_l - coarse_l)

    Here l counts the pairs. Use it when coarse runs are cheap and fine ones are few. It has all the
    methods of `Ensemble`.

    Each level stays at its resolution, and the ensemble's nodes are those of the finest level.
    Where a coarse level stops short of the finest, as cell-centred grids do, its nearest value is
    used. Levels that state another unit are converted to the finest's.

    Args:
        base: The many runs on the coarsest level.
        pairs: (fine, coarse) for each further level, from coarse to fine. The two ensembles of a
            pair hold the same random draws at two resolutions, in the same order unless their runs
            are labelled.
        estimator: "paper" is the formula above. Its covariance is biased, because it leaves out the
            cross term between a level and its correction. "regression" removes that bias by writing
            fine = rho coarse + (fine - rho coarse), where rho is the regression slope of fine on
            coarse over all nodes.

    Raises:
        TypeError: If `base` is not an ensemble, or `pairs` is not a list of pairs of ensembles.
        ValueError: If `estimator` is unknown; if a level is a stack, multilevel or truncated; if
            the levels differ in domain, batch shape, device, warp or order of magnitude; or if the
            runs of a pair cannot be matched.
        NotImplementedError: If Dask backs a level.

    Examples:
        >>> import numpy as np
        >>> from gpytorch_phik import Ensemble, MultilevelEnsemble
        >>> def simulate(rates, nodes):
        ...     grid = np.linspace(0, 1, nodes)
        ...     return Ensemble.from_grid(np.exp(-rates[:, None] * grid), [grid])
        >>> rng = np.random.default_rng(0)
        >>> many, few = rng.uniform(1, 3, 100), rng.uniform(1, 3, 10)
        >>> pair = simulate(few, nodes=50), simulate(few, nodes=5)  # the same rates on both grids
        >>> ensemble = MultilevelEnsemble(simulate(many, nodes=5), [pair])
        >>> tuple(ensemble.shape), [level.members for level in ensemble.summary()]
        ((50,), [100, 10])
    """

    _source: Multilevel

    def __init__(
        self,
        base: Ensemble,
        pairs: Sequence[tuple[Ensemble, Ensemble]],
        *,
        estimator: str = "paper",
    ) -> None:
        is_list = isinstance(pairs, Sequence) and len(pairs) > 0
        if not is_list or not all(isinstance(p, Sequence) and len(p) == 2 for p in pairs):
            raise TypeError(
                "pairs must be a list of at least one (fine, coarse) pair of ensembles."
            )
        ensembles = [base, *(side for pair in pairs for side in pair)]
        for name, ensemble in zip(level_names(len(pairs)), ensembles, strict=True):
            if not isinstance(ensemble, Ensemble):
                raise TypeError(f"The {name} must be an Ensemble, got {type(ensemble).__name__}.")
        named = zip(level_names(len(pairs)), ensembles, strict=True)
        first, *rest = (in_units_like(e._source, pairs[-1][0]._source, name) for name, e in named)
        sources = list(zip(rest[::2], rest[1::2], strict=True))
        self._source = Multilevel.checked(first, sources, estimator)
        WRAPPERS[id(self._source)] = self

    @property
    def base(self) -> Ensemble:
        """The runs on the coarsest level."""
        return wrap(self._source.base)

    @property
    def pairs(self) -> tuple[tuple[Ensemble, Ensemble], ...]:
        """The ensembles (fine, coarse) of each further level, with the runs that both hold."""
        return tuple((wrap(fine), wrap(coarse)) for fine, coarse in self._source.pairs)

    @property
    def estimator(self) -> str:
        """The name of the estimator: "paper" or "regression"."""
        return self._source.estimator

    def summary(self) -> list[LevelSummary]:
        """Describe each level, to show how well the coarse runs stand in for the fine ones.

        Returns:
            A named tuple for each level, the base first. It has the `level`'s number, its count of
                `members`, the `variance` of its term fine - rho coarse averaged over the nodes, the
                `correlation` of fine with coarse, and `rho`. For the base, the variance is that of
                its runs, and the last two are None.

        Raises:
            ValueError: If the ensemble has a batch of scenarios.
        """
        return self._source.summary()

    def allocate(self, budget: float, costs: Sequence[float]) -> list[int]:
        """Share a budget among the levels so that the variance of the estimated mean is least.

        Args:
            budget: The total cost of all runs, including those already made.
            costs: The cost of one run at each resolution, coarsest first. A member of a pair costs
                one fine and one coarse run.

        Returns:
            The number of members for each level, the base first. Each is at least two.

        Raises:
            ValueError: If `costs` is not one positive number for each resolution, if `budget` does
                not pay for two members on each level, or if the ensemble has a batch.
        """
        return self._source.allocate(budget, costs)


SUBCLASS_FOR_SOURCE[Multilevel] = MultilevelEnsemble
