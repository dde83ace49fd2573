"""What a result says of its search for modes, in sentences."""

from collections.abc import Iterator

import numpy as np

from pymc_ssvn.core.messages import MORE_CLIMBS, MORE_PARTICLES
from pymc_ssvn.core.problem import Method
from pymc_ssvn.core.troubles import LARGEST_MISSABLE_SHARE
from pymc_ssvn.results.mode_weights import Mode
from pymc_ssvn.results.result import Result

MOST_LISTED = 6
MANY_STALLED = 10  # starts; their share then sets the bound, and `n_climbs` would not lower it


def search_facts(result: Result, modes: tuple[Mode, ...]) -> list[str]:
    if len(modes) == 1:
        facts = ["The draws lie in 1 mode."]
    else:
        facts = [f"The draws lie in {len(modes)} modes:"]
        facts += [
            f"  {x.weight:6.1%} ± {x.error:.1%} near {_where(x)}" for x in modes[:MOST_LISTED]
        ]
    if rest := modes[MOST_LISTED:]:
        facts.append(f"  {sum(mode.weight for mode in rest):6.1%} in {len(rest)} more")
    return [*facts, " ".join(_of_the_search(result))]


def missable_share(result: Result) -> float:
    """Take the best chain's bound, for the step that has the worst."""
    return float(np.nanmin(result.stats["missable_share"][result.made], axis=0).max())


def _of_the_search(result: Result) -> Iterator[str]:
    """Say how far the search went, what it may have missed, and what would tighten that."""
    effort, share = result.effort, missable_share(result)
    yield f"To look for modes, warm-up maximised logp from {effort.n_climbs:,} starting points."
    if share > 1 / 2:
        yield "That cannot rule out another mode."
    else:
        yield (
            f"If there is another mode, at most {100 * share:.2g}% of the prior leads uphill to "
            "it, with 95% confidence."
        )
    if (n_stalled := result.largest("n_stalled")) >= MANY_STALLED:
        yield (
            f"The optimiser stopped short of any known mode from {n_stalled:,} of those points. "
            "Narrower priors may lower that number."
        )
        if effort.method == Method.MIXTURE:
            yield MORE_PARTICLES.format(**effort.next_options)
    elif n_held := result.largest("n_held"):
        yield (
            f"Logp has no top along {n_held:,} scale{'s' * (n_held > 1)}, which the climbs held "
            "fixed. The figure for those is from their marginal, by Laplace's method."
            if share <= LARGEST_MISSABLE_SHARE
            else f"The climbs held {n_held:,} scale{'s' * (n_held > 1)} fixed. To check for a mode "
            "at other scales, compare runs whose `initvals` differ in those."
        )
    elif share > LARGEST_MISSABLE_SHARE:
        yield "To look harder, " + MORE_CLIMBS.format(**effort.next_options)
    else:
        yield "A larger `n_climbs` lowers that figure."


def _where(mode: Mode) -> str:
    return ", ".join(f"{label} = {value:.3g}" for label, value in list(mode.location.items())[:3])
