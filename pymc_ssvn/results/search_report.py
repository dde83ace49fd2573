"""What a result says of its search for modes, in sentences."""

from collections.abc import Iterator

import numpy as np

from pymc_ssvn.core.interface import Mask
from pymc_ssvn.core.messages import MORE_PARTICLES
from pymc_ssvn.core.problem import Method
from pymc_ssvn.core.troubles import LARGEST_MISSABLE_SHARE
from pymc_ssvn.modes.search import THOROUGH
from pymc_ssvn.results import reading
from pymc_ssvn.results.mode_weights import Mode
from pymc_ssvn.results.reading import ArviZData, largest

MOST_LISTED = 6
MANY_STALLED = 10  # starts; their share then sets the bound, and `n_climbs` would not lower it


def search_facts(idata: ArviZData, made: Mask, modes: tuple[Mode, ...]) -> list[str]:
    facts = [
        f"The draws lie in {len(modes)} mode{'s' * (len(modes) > 1)}{':' if modes[1:] else '.'}"
    ]
    if modes[1:]:
        facts += [f"  {mode.weight:6.1%} near {_where(mode)}" for mode in modes[:MOST_LISTED]]
    if rest := modes[MOST_LISTED:]:
        facts.append(f"  {sum(mode.weight for mode in rest):6.1%} in {len(rest)} more")
    return [*facts, " ".join(_of_the_search(idata, made))]


def missable_share(idata: ArviZData, made: Mask) -> float:
    shares = reading.optional_stat(idata, "missable_share")
    return 1.0 if shares is None else float(np.nanmin(shares[made], axis=0).max())


def _of_the_search(idata: ArviZData, made: Mask) -> Iterator[str]:
    """Say how far the search went, what it may have missed, and what would tighten that."""
    n_starts, share = largest(idata, "n_climbs", made), missable_share(idata, made)
    yield f"To look for modes, warm-up maximised logp from {n_starts:,} starting points."
    if share > 1 / 2:
        yield "That cannot rule out another mode."
    else:
        yield (
            f"If there is another mode, at most {100 * share:.2g}% of the prior leads uphill to "
            "it, with 95% confidence."
        )
    if (n_stalled := largest(idata, "n_stalled", made)) >= MANY_STALLED:
        yield (
            f"The optimiser stopped short of any known mode from {n_stalled:,} of those points. "
            "Narrower priors may lower that number."
        )
        if largest(idata, "chain_kind", made) == Method.MIXTURE:
            yield MORE_PARTICLES
    elif share > LARGEST_MISSABLE_SHARE:
        yield (
            f"To look harder, sample again with SSVN(n_climbs={THOROUGH}), which starts from that "
            "many prior draws."
        )
    else:
        yield "A larger `n_climbs` lowers that figure."
    if n_held := largest(idata, "n_held", made):
        yield (
            f"The search kept {n_held:,} scale parameter{'s' * (n_held > 1)} fixed, so it could "
            "more easily miss a mode that differs in scale alone."
        )


def _where(mode: Mode) -> str:
    return ", ".join(f"{label} = {value:.3g}" for label, value in list(mode.location.items())[:3])
