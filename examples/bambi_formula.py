"""Fit a multilevel Bambi formula with SSVN. The data are simulated."""

import arviz as az
import bambi as bmb
import numpy as np
import pandas as pd

from pymc_ssvn import as_default, diagnose

TRUTH = {"Intercept": 250, "day": 10, "1|person_sigma": 25, "day|person_sigma": 6, "sigma": 25}


def simulate(n_people=30, n_days=8):
    rng = np.random.default_rng(1)
    person, day = np.divmod(np.arange(n_people * n_days), n_days)
    level = rng.normal(TRUTH["Intercept"], TRUTH["1|person_sigma"], n_people)
    slope = rng.normal(TRUTH["day"], TRUTH["day|person_sigma"], n_people)
    reaction = rng.normal(level[person] + slope[person] * day, TRUTH["sigma"])
    return pd.DataFrame({"person": pd.Categorical(person), "day": day, "reaction": reaction})


def main():
    model = bmb.Model("reaction ~ day + (day | person)", simulate())
    with as_default():
        idata = model.fit(chains=4, random_seed=1)
    summary = az.summary(idata, var_names=list(TRUTH), round_to=2)
    print(summary[["mean", "sd", "ess_bulk", "r_hat"]].assign(truth=TRUTH).to_string())
    print(diagnose(idata))


if __name__ == "__main__":
    main()
