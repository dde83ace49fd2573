"""Notices a change in a model's density since a step was made. New data are no such change."""

from typing import Any

import pymc as pm

ADVICE = "Make a new SSVN() for the model as it is now."


class Definition:
    """What defined a model's logp when this was made."""

    def __init__(self, model: pm.Model) -> None:
        self._parts = _parts_of(model)

    def check(self, model: pm.Model) -> None:
        """Raise an error that names whatever differs in `model`."""
        old, new = self._parts, _parts_of(model)
        changes = {
            "has gained": new.keys() - old.keys(),
            "has lost": old.keys() - new.keys(),
            "differs in": {x for x in old.keys() & new.keys() if not _are_same(old[x], new[x])},
        }
        if found := [f"{change} {sorted(names)}" for change, names in changes.items() if names]:
            raise ValueError(
                "The model is not the one that this step was made for: it "
                f"{' and '.join(found)}. {ADVICE}"
            )


def _parts_of(model: pm.Model) -> dict[str, tuple[Any, ...]]:
    terms = {
        str(term.name): (term, model.rvs_to_values.get(term), model.rvs_to_transforms.get(term))
        for term in (*model.basic_RVs, *model.potentials)
    }
    return terms | {"check_bounds": (model.check_bounds,)}


def _are_same(old: tuple[Any, ...], new: tuple[Any, ...]) -> bool:
    return all(a is b for a, b in zip(old, new, strict=True))
