"""What a result says of its search for modes, in sentences."""

import numpy as np

from pymc_ssvn.core.interface import Mask
from pymc_ssvn.results import reading
from pymc_ssvn.results.mode_weights import Mode
from pymc_ssvn.results.reading import ArviZData, largest

MOST_LISTED = 6


def search_facts(idata: ArviZData, made: Mask, modes: tuple[Mode, ...]) -> list[str]:
    facts = [
        f"The draws lie in {len(modes)} mode{'s' * (len(modes) > 1)}{':' if modes[1:] else '.'}"
    ]
    if modes[1:]:
        facts += [f"  {mode.weight:6.1%} near {_where(mode)}" for mode in modes[:MOST_LISTED]]
    if rest := modes[MOST_LISTED:]:
        facts.append(f"  {sum(mode.weight for mode in rest):6.1%} in {len(rest)} more")
    n_starts = largest(idata, "n_climbs", made)
    opening = f"To look for modes, warm-up maximised logp from {n_starts:,} starting points."
    return [*facts, f"{opening} {_what_may_be_missed(idata, made)}"]


def missable_share(idata: ArviZData, made: Mask) -> float:
    shares = reading.optional_stat(idata, "missable_share")
    return 1.0 if shares is None else float(np.nanmin(shares[made], axis=0).max())


def _what_may_be_missed(idata: ArviZData, made: Mask) -> str:
    if (share := missable_share(idata, made)) > 1 / 2:
        return (
            "That is too little evidence to rule out another mode. If you think that there may be "
            "one, sample again with SSVN(n_climbs=300), which starts from that many prior draws."
        )
    text = (
        f"If there is another mode, at most {100 * share:.2g}% of the prior leads uphill to it, "
        "with 95% confidence. A larger `n_climbs` lowers that figure."
    )
    if n_held := largest(idata, "n_held", made):
        text += (
            f" The search kept {n_held:,} scale parameter{'s' * (n_held > 1)} fixed, so it could "
            "more easily miss a mode that differs in scale alone."
        )
    return text


def _where(mode: Mode) -> str:
    return ", ".join(f"{label} = {value:.3g}" for label, value in list(mode.location.items())[:3])
