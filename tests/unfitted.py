"""The models at their starting values, for which the dense formulas are known beforehand."""

from gpytorch_phik import HybridGP, PhIKGP, StationGP


def as_built(model):
    """A model that was given a state does not fit itself, until `fit` is called."""
    model.load_state_dict(model.state_dict())
    return model


def paper_gp(*args, **options):
    return PhIKGP(*args, paper=True, **options)


def unfitted_hybrid(*args, **options):
    return as_built(HybridGP(*args, **options))


def unfitted_stations(*args, **options):
    return as_built(StationGP(*args, **options))


paper_gp.load, unfitted_hybrid.load = PhIKGP.load, HybridGP.load
