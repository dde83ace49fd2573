"""Plots of sample quality and of the ensemble's health. Each returns its Matplotlib figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_ssvn.results import reading
from pymc_ssvn.results.reading import ArviZData

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOMENTS: dict[str, Any] = {"Mean": np.mean, "Variance": np.var}
MOST_LEGEND_ENTRIES = 12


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
    """The health of each chain's ensemble in a run of `SSVN`, with any saved warm-up before 0."""
    titles = {
        "ensemble_lp": "Particles' median logp: should be level",
        "pool_efficiency": "Efficiency of the proposals: 1 is perfect",
        "pool_thin_mass": "Under-covered probability: 0 is best",
        "draws_since_move": "Draws since the chain moved: should be few",
    }
    series = {name: reading.sampler_stat(idata, name) for name in titles}
    figure, panels = _subplots(2, 2, figsize=(9.5, 5.5), sharex=True)
    for axes, (name, values) in zip(panels.flat, series.items(), strict=True):
        n_draws = values.shape[1]
        if reading.group(idata, "warmup_sample_stats") is not None:
            values = np.hstack([reading.sampler_stat(idata, name, "warmup_sample_stats"), values])
            axes.axvline(0, color="grey", linewidth=1)
        for chain, row in enumerate(values):
            axes.plot(np.arange(n_draws - len(row), n_draws), row, lw=1, label=f"chain {chain}")
        axes.set_title(titles[name], fontsize="medium")
    # The first steps of warm-up can be millions below the rest.
    low, high = np.nanmin(series["ensemble_lp"]), np.nanmax(series["ensemble_lp"])
    panels[0, 0].set_ylim(low - 2 * (high - low) - 2, high + (high - low) + 1)
    panels[0, 1].set_ylim(0, 1.02)
    panels[1, 0].set(ylim=(-0.02, 1.02), xlabel="Draw")
    panels[1, 1].set(ylim=(-0.2, max(series["draws_since_move"].max() * 1.05, 10)), xlabel="Draw")
    _legend(figure, panels[0, 0])
    return figure


def _subplots(rows: int, columns: int, **options: Any) -> tuple["Figure", Any]:
    from matplotlib import pyplot  # only now, as it chooses a backend

    return pyplot.subplots(rows, columns, layout="constrained", **options)


def _legend(figure: "Figure", axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if len(labels) <= MOST_LEGEND_ENTRIES:
        figure.legend(handles, labels, loc="outside right upper", fontsize="small", frameon=False)
