"""Infer a compact binary's parameters from simulated data in two gravitational-wave detectors.

The signal is the frequency-domain inspiral, with its phase to the second post-Newtonian order
(Poisson and Will 1995). The sky position and the polarisation are taken as known.
"""

import argparse
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import circular

from pymc_ssvn import SSVN, diagnose, log_evidence

SUN, MEGAPARSEC = 4.925491e-6, 1.029271e14  # in seconds
DURATION = 2.0  # s
FREQUENCIES = np.arange(30, 160, 1 / DURATION)  # Hz
# A fit to Advanced LIGO's design sensitivity (Sathyaprakash and Schutz 2009), in 1/Hz.
_x = FREQUENCIES / 215
NOISE = 1e-49 * (_x**-4.14 - 5 * _x**-2 + 111 * (1 - _x**2 + _x**4 / 2) / (1 + _x**2 / 2))
# For each detector: its response to the two polarisations, and the signal's delay in seconds.
PLUS, CROSS, DELAY = np.array([[0.7, 0.4, 0.0], [-0.45, 0.6, 0.007]]).T[:, :, None]

PRIORS = {  # all uniform, but that the distance is uniform in volume
    "chirp_mass": (12.0, 30.0),  # solar masses
    "mass_ratio": (0.2, 1.0),
    "spin": (-0.8, 0.8),
    "distance": (300.0, 3000.0),  # Mpc
    "cos_inclination": (-1.0, 1.0),
    "time": (-0.05, 0.05),  # s
    "phase": (-np.pi, np.pi),
}
TRUTH = dict(zip(PRIORS, (18.0, 0.6, 0.2, 1900.0, 0.55, 0.012, 1.0), strict=True))


def strain(chirp_mass, mass_ratio, spin, distance, cos_inclination, time, phase, xp=pt):
    """The real and imaginary parts in each detector, in units of the noise."""
    eta = mass_ratio / (1 + mass_ratio) ** 2
    v = (np.pi * SUN * chirp_mass * eta**-0.6) ** (1 / 3) * np.cbrt(FREQUENCIES)
    second = 3715 / 756 + 55 / 9 * eta
    third = (113 - 76 * eta) / 3 * spin - 16 * np.pi
    fourth = 15293365 / 508032 + 27145 / 504 * eta + 3085 / 72 * eta**2
    fourth = fourth - (405 - 20 * eta) / 8 * spin**2
    inspiral = 3 / (128 * eta * v**5) * (1 + v**2 * (second + v * (third + v * fourth)))
    angle = 2 * np.pi * FREQUENCIES * (time + DELAY) + inspiral - phase

    spectrum = np.sqrt(5 / 24 * 4 / DURATION / NOISE) * np.pi ** (-2 / 3) * FREQUENCIES ** (-7 / 6)
    amplitude = (SUN * chirp_mass) ** (5 / 6) / (MEGAPARSEC * distance) * spectrum
    plus, cross = PLUS * (1 + cos_inclination**2) / 2, CROSS * cos_inclination
    cos, sin = amplitude * xp.cos(angle), amplitude * xp.sin(angle)
    return xp.stack([plus * cos - cross * sin, -plus * sin - cross * cos])


def simulate(parameters, rng):
    return rng.normal(strain(**parameters, xp=np))


def binary_model(observed):
    with pm.Model() as model:
        parameters = {}
        for name, (low, high) in PRIORS.items():
            options = {"default_transform": circular} if name == "phase" else {}
            parameters[name] = pm.Uniform(name, low, high, **options)
        low, high = PRIORS["distance"]
        in_volume = 3 * parameters["distance"] ** 2 / (low**2 + low * high + high**2)
        pm.Potential("volume", pt.log(in_volume))
        data = pm.Data("data", observed)
        pm.Normal("strain", strain(**parameters), 1, observed=data)
    return model


def corner(idata):
    draws = {name: idata.posterior[name].values.ravel() for name in PRIORS}
    figure, grid = plt.subplots(7, 7, figsize=(11, 11), sharex="col", layout="constrained")
    for i, row in enumerate(PRIORS):
        for j, column in enumerate(PRIORS):
            axes = grid[i, j]
            axes.set_visible(j <= i)
            axes.axvline(TRUTH[column], color="C3", linewidth=1)
            if j == i:
                axes.hist(draws[row], 40)
            else:
                axes.plot(draws[column], draws[row], ".", markersize=1, alpha=0.3)
                axes.axhline(TRUTH[row], color="C3", linewidth=1)
            axes.tick_params(labelleft=j == 0 < i)
        grid[i, 0].set_ylabel(row.replace("_", " ") if i else "")
        grid[-1, i].set_xlabel(row.replace("_", " "))
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws
    print(f"Signal-to-noise ratio: {np.linalg.norm(strain(**TRUTH, xp=np)):.1f}")
    with binary_model(simulate(TRUTH, np.random.default_rng(1))):
        idata = pm.sample(draws, chains=4, step=SSVN(), random_seed=1)
    summary = az.summary(idata, round_to=3)[["mean", "sd", "ess_bulk", "r_hat"]]
    print(summary.assign(truth=TRUTH).to_string(), diagnose(idata), log_evidence(idata), sep="\n\n")
    Path("output").mkdir(exist_ok=True)
    corner(idata).savefig("output/gravitational_wave.png", dpi=80)


if __name__ == "__main__":
    main()
