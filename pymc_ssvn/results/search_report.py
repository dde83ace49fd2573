"""What a result says of its search for modes, in sentences."""

import numpy as np

from pymc_ssvn.core.interface import Mask
from pymc_ssvn.results import reading
from pymc_ssvn.results.mode_weights import Mode
from pymc_ssvn.results.reading import ArviZData, largest

MOST_LISTED = 6


def search_facts(idata: ArviZData, made: Mask, modes: tuple[Mode, ...]) -> list[str]:
    n_screened, n_climbs = (largest(idata, name, made) for name in ("n_screened", "n_climbs"))
    facts = [
        f"The search screened {n_screened:,} points and optimised from {n_climbs:,}. "
        + _what_may_be_missed(idata, made),
        f"The draws lie in {len(modes)} mode{'s' * (len(modes) > 1)}{':' if modes[1:] else '.'}",
    ]
    if modes[1:]:
        facts += [f"  {mode.weight:6.1%} near {_where(mode)}" for mode in modes[:MOST_LISTED]]
    if rest := modes[MOST_LISTED:]:
        facts.append(f"  {sum(mode.weight for mode in rest):6.1%} in {len(rest)} more")
    return facts


def missable_share(idata: ArviZData, made: Mask) -> float:
    shares = reading.optional_stat(idata, "missable_share")
    return 1.0 if shares is None else float(np.nanmin(shares[made], axis=0).max())


def _what_may_be_missed(idata: ArviZData, made: Mask) -> str:
    if (share := missable_share(idata, made)) > 1 / 2:
        return (
            "Too few prior draws led to a known mode for it to rule out others. To check, "
            "compare runs with other seeds or `initvals`."
        )
    text = (
        f"With 95% confidence, at most {100 * share:.2g}% of the prior leads to a mode that it "
        "missed. Raise `n_climbs` to lower that."
    )
    if n_held := largest(idata, "n_held", made):
        text += (
            f" That is with {n_held:,} scale{'s' * (n_held > 1)} held at a typical value; modes "
            "that differ only there were sought from a few starts."
        )
    return text


def _where(mode: Mode) -> str:
    return ", ".join(f"{label} = {value:.3g}" for label, value in list(mode.location.items())[:3])
