"""MMD, P-P plots and moment plots."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from pymc_ssvn import mmd, plot_moments, plot_pp
from tests.helpers.seeds import generator

RNG = generator(0)
REFERENCE = {"x": RNG.normal(size=(20_000, 1))}
SHIFTED = xr.Dataset({"x": (["chain", "draw", "axis"], RNG.normal(1, 1, size=(1000, 3, 1)))})


def test_mmd_of_two_normals():
    # Each mean kernel is a Gaussian integral; the standard error of their sum is about 0.015.
    exact = np.sqrt(2 / np.sqrt(3) * (1 - np.exp(-1 / 6)))
    assert mmd(SHIFTED, REFERENCE, bandwidth=1) == pytest.approx(exact, abs=0.06)
    assert mmd(SHIFTED, REFERENCE, bandwidth=1, per_draw=True) == pytest.approx(
        [exact] * 3, abs=0.06
    )
    assert mmd(SHIFTED - 1, REFERENCE) < 0.06


def test_pp_curve():
    levels, shares = plot_pp(SHIFTED, REFERENCE).axes[0].lines[0].get_data()
    exact = stats.norm.cdf(stats.norm.ppf(levels) - 1)
    np.testing.assert_allclose(shares[1:-1], exact[1:-1], atol=4.5 * np.sqrt(0.25 / 3000))


def test_moments_include_warm_up():
    idata = xr.DataTree.from_dict({"posterior": SHIFTED, "warmup_posterior": 2 * SHIFTED})
    curve, reference = plot_moments(idata, REFERENCE).axes[1].lines
    variances = SHIFTED["x"].var("chain").values.ravel()
    np.testing.assert_allclose(curve.get_ydata(), np.concatenate([4 * variances, variances]))
    assert reference.get_ydata()[0] == pytest.approx(REFERENCE["x"].var())


@pytest.mark.parametrize("reference", [{"y": np.ones(5)}, {"x": np.ones((5, 2))}, np.ones(5)])
def test_a_reference_that_does_not_fit(reference):
    with pytest.raises(ValueError, match=r"reference has|no draws"):
        mmd(SHIFTED, reference)
