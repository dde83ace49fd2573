"""Plots of sample quality and of the ensemble's health. Each returns its Matplotlib figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_ssvn.core.problem import Method
from pymc_ssvn.results import reading
from pymc_ssvn.results.reading import ArviZData
from pymc_ssvn.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOMENTS: dict[str, Any] = {"Mean": np.mean, "Variance": np.var}
MOST_LEGEND_ENTRIES = 12
LEVEL = {"ensemble_lp": "Median logp in warm-up: should level off"}
MIXTURE_PANELS = LEVEL | {
    "pool_efficiency": "Efficiency of the proposals: 1 is perfect",
    "pool_thin_mass": "Probability where proposals are scarce: 0 is best",
}
HMC_PANELS = LEVEL | {"local_acceptance": "Trajectories accepted so far: about 0.8 is usual"}
DIVERGENCE_PANEL = {"n_divergent": "Divergences so far: should be few"}


def plot_pp(
    idata: ArviZData, reference: ArviZData, *, var_names: str | Sequence[str] | None = None
) -> "Figure":
    """For each scalar, the share of draws below each quantile of the reference.

    Correct draws follow the diagonal. The arguments are those of `mmd`.
    """
    labels, values, expected = reading.paired_columns(idata, reference, var_names)
    figure, axes = _subplots(1, 1, figsize=(4.8, 4.5))
    levels = np.linspace(0, 1, 201)
    for i, label in enumerate(labels):
        ordered, quantiles = np.sort(values[..., i], axis=None), np.quantile(expected[:, i], levels)
        axes.plot(levels, np.searchsorted(ordered, quantiles, "right") / ordered.size, label=label)
    axes.plot([0, 1], [0, 1], "k--", linewidth=1)
    axes.set(xlabel="Reference probability", ylabel="Sample probability")
    _legend(figure, axes)
    return figure


def plot_moments(
    idata: ArviZData,
    reference: ArviZData | None = None,
    *,
    var_names: str | Sequence[str] | None = None,
) -> "Figure":
    """The mean and variance across particles at each iteration, with any saved warm-up.

    Dashed lines show the reference's.
    """
    draws = reading.posterior(idata)
    names = [str(name) for name in draws]
    expected = None
    if reference is not None:
        *_, expected = reading.paired_columns(idata, reference, var_names)
        names = [name for name in names if name in reading.posterior(reference)]
    names = reading.variable_names(var_names, names)
    labels, values = reading.columns(draws, names)
    if (warm_up := reading.group(idata, "warmup_posterior")) is not None:
        values = np.concatenate([reading.columns(warm_up, names)[1], values], axis=1)
    figure, panels = _subplots(1, 2, figsize=(9, 3.4))
    for axes, (title, moment) in zip(panels, MOMENTS.items(), strict=True):
        lines = axes.plot(moment(values, axis=0), linewidth=1)
        for i, line in enumerate(lines):
            line.set_label(labels[i])
            if expected is not None:
                axes.axhline(moment(expected[:, i]), color=line.get_color(), ls="--", linewidth=1)
        axes.set(xlabel="Iteration", ylabel=title)
    panels[1].set_yscale("log")
    _legend(figure, panels[0])
    return figure


def plot_ensemble(idata: ArviZData) -> "Figure":
    """Plot the health of each chain in a run of `SSVN`, with any saved warm-up before draw 0.

    The four panels suit the method that made the draws.

    Parameters
    ----------
    idata : ArviZ data
        The result. Sample with ``discard_tuned_samples=False`` to see the warm-up.
    """
    result, titles = Result(idata), MIXTURE_PANELS
    if result.largest("interacting"):
        raise ValueError("`plot_ensemble` is for SSVN. For sample_particles, use `plot_moments`.")
    if Method.HMC in result.stats["chain_kind"]:
        is_ours = result.largest("n_steps") and not result.largest("other_variable")
        titles = HMC_PANELS | ({"n_steps": "Leapfrog steps"} if is_ours else DIVERGENCE_PANEL)
    titles = titles | {"draws_since_move": "Draws since the chain moved: should be few"}
    series, warm_up = (
        {x: result[x] for x in titles},
        reading.statistics(idata, "warmup_sample_stats"),
    )
    figure, panels = _subplots(2, 2, figsize=(9.5, 5.5), sharex=True)
    for axes, (name, values) in zip(panels.flat, series.items(), strict=True):
        n_draws, low, high = values.shape[1], np.nanmin(values), np.nanmax(values)
        if warm_up:
            values = np.hstack([warm_up[name][..., 0], values])
            axes.axvline(0, color="grey", linewidth=1)
        for chain, row in enumerate(values):
            axes.plot(np.arange(n_draws - len(row), n_draws), row, lw=1, label=f"chain {chain}")
        axes.set_title(titles[name], fontsize="medium")
        if name.endswith("lp"):  # the first steps of warm-up can be millions below the rest
            axes.set_ylim(low - 2 * (high - low) - 10, high + (high - low) + 5)
        elif name in ("n_steps", "n_divergent", "draws_since_move"):
            axes.set_ylim(-0.2, max(1.05 * high, 10))
        else:
            axes.set_ylim(-0.02, 1.02)
    for axes in panels[1]:
        axes.set_xlabel("Draw")
    _legend(figure, panels[0, 0])
    return figure


def _subplots(rows: int, columns: int, **options: Any) -> tuple["Figure", Any]:
    from matplotlib import pyplot  # only now, as it chooses a backend

    return pyplot.subplots(rows, columns, layout="constrained", **options)


def _legend(figure: "Figure", axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if len(labels) <= MOST_LEGEND_ENTRIES:
        figure.legend(handles, labels, loc="outside right upper", fontsize="small", frameon=False)
