"""Turns draws into what `pm.sample` returns."""

import warnings
from collections.abc import Mapping

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from pymc_ssvn.model.density import ModelDensity
from pymc_ssvn.results.reading import ArviZData, group
from pymc_ssvn.run.sample import Samples

DATA_GROUPS = ("observed_data", "constant_data")


def to_arviz(
    density: ModelDensity, samples: Mapping[str, Samples], seconds: float, rng: np.random.Generator
) -> ArviZData:
    """Make a posterior and its statistics for each of `samples`, whose keys prefix their names."""
    groups = {}
    for prefix, (position, stats) in samples.items():
        # PyMC labels a trace only draw by draw, but predictions as whole arrays.
        with warnings.catch_warnings():  # ArviZ suspects a mistake when chains outnumber draws
            warnings.filterwarnings("ignore", "More chains|Found chain dimension")
            values = density.recorder(position, rng)
            labelled = pm.to_inference_data(posterior_predictive=values, model=density.model)
        posterior = group(labelled, "posterior_predictive")
        assert posterior is not None
        posterior.attrs |= {"sampling_time": seconds, "tuning_steps": 0}
        axes = {name: posterior[name] for name in ("chain", "draw")}
        columns = {name: (list(axes), column) for name, column in stats.items()}
        groups[f"{prefix}posterior"] = posterior
        groups[f"{prefix}sample_stats"] = xr.Dataset(columns, axes, posterior.attrs)
    return container(groups | data_groups(labelled))


def data_groups(data: ArviZData) -> dict[str, xr.Dataset]:
    return {name: found for name in DATA_GROUPS if (found := group(data, name))}


def container(groups: Mapping[str, xr.Dataset]) -> ArviZData:
    """Gather groups in the type that this ArviZ uses."""
    is_tree = int(az.__version__.split(".")[0]) >= 1
    return xr.DataTree.from_dict(groups) if is_tree else az.InferenceData(**groups)
