"""The statistics of today's format. `docs/ssvn.md` says what each means."""

from typing import Any

import numpy as np

FORMAT_VERSION = 6

# Each has the value that it keeps when there is nothing to report, which also gives its type.
DEFAULTS: dict[str, Any] = {
    "format_version": FORMAT_VERSION,
    # Of a draw
    "lp": np.nan,
    "energy": np.nan,
    "acceptance_rate": np.nan,
    "n_steps": np.nan,
    "step_size": np.nan,
    "diverging": False,
    "walker": 0,
    "mode": 0,
    "draws_since_move": 0,
    "log_excess": np.nan,
    "log_mean_weight": np.nan,
    "log_bridge_weight": np.nan,
    # Of the run so far
    "jump_acceptance": 0.0,
    "local_acceptance": 0.0,
    "n_divergent": 0,
    "n_logp": 0,
    "n_grad": 0,
    "n_hessian": 0,
    # Of tuning
    "chain_kind": 0,
    "ensemble_lp": np.nan,
    "pool_size": 0,
    "pool_efficiency": 0.0,
    "pool_thin_mass": 1.0,
    # Of the search
    "n_modes": 0,
    "n_climbs": 0,
    "n_stalled": 0,
    "n_screened": 0,
    "n_held": 0,
    "n_particles": 0,
    "missable_share": 1.0,
    # Of the checks
    "checks_pending": False,
    "trouble": 0,
    "trouble_variable": 0,
    "missed_variable": 0,
    "missed_element": 0,
    "missed_value": np.nan,
    "boundary_variable": 0,
    "boundary_element": 0,
    "boundary_value": np.nan,
    # Of the model
    "unverified_prior": 0,
    "other_variable": 0,
}
# Only approximate draws have these.
OF_BIAS: dict[str, Any] = {"width_ratio": np.nan, "mean_shift": np.nan, "bias_variable": 0}
OF_PARTICLES: dict[str, Any] = {"interacting": False}  # the chains are the particles of one flow
