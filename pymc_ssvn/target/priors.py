"""Whether a model's priors are normalised."""

import pymc as pm
from pymc.distributions.transforms import Ordered
from pytensor.graph.traversal import ancestors


def flat_priors(model: pm.Model) -> list[str]:
    """The variables whose prior is flat, or is built from a flat distribution."""
    names = []
    for rv in model.free_RVs:
        others = set(model.free_RVs) - {rv}
        ops = (v.owner.op for v in ancestors([rv], blockers=others) if v.owner and v not in others)
        if any(isinstance(op, (pm.Flat, pm.HalfFlat, pm.ICAR)) for op in ops):
            names.append(rv.name)
    return names


def has_evidence(model: pm.Model) -> bool:
    """An ordering cuts away part of a prior, and PyMC does not renormalise the rest."""
    links = (
        link
        for transform in model.rvs_to_transforms.values()
        for link in getattr(transform, "transform_list", [transform])
    )
    return not flat_priors(model) and not any(isinstance(link, Ordered) for link in links)
