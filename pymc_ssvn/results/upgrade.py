"""Brings the statistics of any earlier format to today's. Nothing else knows those formats."""

import numpy as np
import xarray as xr

from pymc_ssvn.core import troubles
from pymc_ssvn.core.interface import Array, Mask
from pymc_ssvn.core.troubles import Trouble
from pymc_ssvn.results.schema import DEFAULTS, FORMAT_VERSION, OF_BIAS, OF_PARTICLES

# The formats before the sixth do not state their number. Each brought one of these statistics.
FIRST_WITH = {5: "n_stalled", 4: "walker", 3: "chain_kind", 2: "n_modes", 1: "n_hessian"}
NO_RECORD = (
    "This result is from a release that recorded neither its warnings nor its search, and that by "
    "default searched only near the initial point. Sample again to check for other modes. Nor does "
    "it record whether its priors are normalised, which the evidence needs."
)
WEAKER_SEARCH = (
    "This result is from a release whose search could lose the aliases of a period, or a second "
    "mode of a scale, whatever its bound says. If the model may have those, sample it again."
)


def upgrade(
    stats: dict[str, Array], made: Mask, posterior: xr.Dataset
) -> tuple[dict[str, Array], tuple[str, ...]]:
    """Return all of today's statistics, and what a reader should know of the result's age.

    Each has axes for the chain, the draw and the step. `made` marks the rows that are draws.
    """
    version, stats, shape = _version_of(stats), dict(stats), stats["n_hessian"].shape
    caveats: tuple[str, ...] = ()
    if version < 6 and "draws_since_move" not in stats:  # it is from `sample_particles`
        stats["interacting"] = np.full(shape, True)
        stats.setdefault("trouble", np.full(shape, Trouble.APPROXIMATE.value))
    elif version < 6:
        caveats = (WEAKER_SEARCH if version > 1 else NO_RECORD,)
        if version < 2:
            stats["trouble"] = _troubles_in_hindsight(stats, made)
        if version < 3:
            stats |= _without_a_bridge(stats, made)
            stats["other_variable"] = np.resize(_discrete_codes(posterior), shape)
    defaults = DEFAULTS | OF_BIAS | OF_PARTICLES
    return {name: np.broadcast_to(x, shape) for name, x in defaults.items()} | stats, caveats


def _version_of(stats: dict[str, Array]) -> int:
    if "format_version" not in stats:
        return next(version for version, name in FIRST_WITH.items() if name in stats)
    version = int(np.nan_to_num(stats["format_version"]).max(initial=len(FIRST_WITH) + 1))
    if version > FORMAT_VERSION:
        raise ValueError(f"This result has format {version}, which needs a newer pymc_ssvn.")
    return version


def _troubles_in_hindsight(stats: dict[str, Array], made: Mask) -> Array:
    """Find the two troubles that the other statistics still show."""
    n_draws = int(made.sum(axis=1).max())
    is_stuck = stats["draws_since_move"] >= troubles.stuck_stay(n_draws)
    diverges = stats["n_divergent"] >= troubles.many_divergences(n_draws)
    return 1.0 * Trouble.STUCK.value * is_stuck + Trouble.POORLY_COVERED.value * diverges


def _without_a_bridge(stats: dict[str, Array], made: Mask) -> dict[str, Array]:
    """Restate plain weights as a bridge with no cap.

    Such an evidence lacks any region that the proposals do not reach, so draws there are a trouble.
    """
    is_short = np.mean(stats["log_excess"][made] > np.log(made.sum())) > 0.01
    trouble = np.nan_to_num(stats["trouble"]).astype(int) | Trouble.POORLY_COVERED.value * is_short
    return {
        "log_bridge_weight": stats["log_mean_weight"],
        "log_excess": np.full(trouble.shape, -np.inf),
        "trouble": trouble,
    }


def _discrete_codes(posterior: xr.Dataset) -> list[int]:
    names = [str(name) for name, values in posterior.items() if values.dtype.kind in "iub"]
    return list(map(troubles.name_code, names)) or [0]
