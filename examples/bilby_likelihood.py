"""Two merging black holes, with bilby's likelihood as a black box. Needs `pip install ".[bilby]"`.

The data are a simulated signal in three detectors. The likelihood has no gradient, integrates the
phase out, and is relative to noise alone, so the evidence is a Bayes factor for a signal.
"""

import logging

import arviz as az
import bilby
import numpy as np
import pymc as pm

from pymc_ssvn import SSVN, black_box, diagnose, log_evidence

MERGER_TIME = 1126259642.413  # GPS seconds
# For each parameter: its true value, and the bounds of its uniform prior.
PARAMETERS = {
    "chirp_mass": (28.0, 20.0, 40.0),  # solar masses
    "mass_ratio": (0.8, 0.2, 1.0),
    "luminosity_distance": (2200.0, 300.0, 5000.0),  # Mpc
    "cos_theta_jn": (np.cos(0.7), -1.0, 1.0),
    "chi_1": (0.2, -0.8, 0.8),
    "chi_2": (-0.1, -0.8, 0.8),
    "time": (0.0, -0.05, 0.05),  # seconds
}
KNOWN = {"ra": 1.375, "dec": -1.2108, "psi": 2.6, "phase": 1.3}
TRUTH = np.array([truth for truth, *_ in PARAMETERS.values()])
BOUNDS = {name: bounds for name, (_, *bounds) in PARAMETERS.items()}


def as_bilby_wants(values):
    named = KNOWN | dict(zip(PARAMETERS, values.tolist(), strict=True))
    named["theta_jn"] = np.arccos(named.pop("cos_theta_jn"))
    named["geocent_time"] = MERGER_TIME + named.pop("time")
    return named


def simulated_likelihood():
    logging.getLogger("bilby").setLevel(logging.ERROR)
    bilby.core.utils.random.Generator.rng = np.random.default_rng(3)  # for the noise
    grid = {"duration": 2, "sampling_frequency": 512}
    waveforms = bilby.gw.WaveformGenerator(
        **grid,
        frequency_domain_source_model=bilby.gw.source.lal_binary_black_hole,
        waveform_arguments={"waveform_approximant": "IMRPhenomD", "reference_frequency": 20.0},
    )
    detectors = bilby.gw.detector.InterferometerList(["H1", "L1", "V1"])
    detectors.set_strain_data_from_power_spectral_densities(**grid, start_time=MERGER_TIME - 1.5)
    detectors.inject_signal(as_bilby_wants(TRUTH), waveform_generator=waveforms, raise_error=False)
    phase = bilby.gw.prior.BBHPriorDict({"phase": bilby.core.prior.Uniform(0, 2 * np.pi)})
    likelihood = bilby.gw.GravitationalWaveTransient(
        detectors, waveforms, priors=phase, phase_marginalization=True
    )

    def log_likelihood(values, **sky):
        return likelihood.log_likelihood_ratio(as_bilby_wants(values) | sky)

    return log_likelihood


def merger_model(likelihood, bounds):
    with pm.Model(coords={"parameter": list(bounds)}) as model:
        values = pm.Uniform("source", *np.transpose(list(bounds.values())), dims="parameter")
        pm.Potential("strain", black_box(likelihood)(values))
    return model


def main():
    with merger_model(simulated_likelihood(), BOUNDS):
        idata = pm.sample(step=SSVN(), chains=4, random_seed=1)
    summary = az.summary(idata, round_to=3)[["mean", "sd", "ess_bulk", "r_hat"]]
    print(summary.assign(truth=TRUTH).to_string(), diagnose(idata), log_evidence(idata), sep="\n\n")


if __name__ == "__main__":
    main()
