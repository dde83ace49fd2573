"""Print each benchmark as a Markdown table. Plots go to output/."""

import argparse
import logging
import os
import pkgutil
import time
import warnings

from benchmarks import OWN_LOOP_FLAG, QUICK_FLAG

BENCHMARKS = {
    "wait": "wait:run",
    "samplers": "comparison:samplers",
    "multilevel": "comparison:multilevel",
    "gradients": "heavy:gradients",
    "heavy": "heavy:second_run",
    "cores": "heavy:cores",
    "refits": "refits:run",
    "compound": "compound:run",
    "nested": "nested:run",
    "vectorised": "vectorised:run",
    "workers": "workers:run",
    "merger": "merger:known_sky",
    "sky": "merger:unknown_sky",
    "waves": "gravitational_waves:comparison",
    "calibration": "gravitational_waves:calibration",
    "ablation": "ablation:run",
    "search": "interaction:run",
    "bias": "bias:run",
    "update": "update:against_lapack",
    "solvers": "update:solvers",
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=list(BENCHMARKS))
    parser.add_argument("--quick", action="store_true", help="only show that the code runs")
    parser.add_argument("--own-loop", action="store_true", help="use SSVN.sample, not pm.sample")
    arguments = parser.parse_args()
    if arguments.own_loop:
        os.environ[OWN_LOOP_FLAG] = "1"
    if arguments.quick:
        os.environ[QUICK_FLAG] = "1"
    logging.disable(logging.CRITICAL)
    for name in arguments.only:
        print(f"\n## {name}\n", flush=True)
        benchmark, start = pkgutil.resolve_name(f"benchmarks.{BENCHMARKS[name]}"), time.monotonic()
        with warnings.catch_warnings(action="ignore"):
            benchmark()
        print(f"\nThat took {time.monotonic() - start:.0f} s.", flush=True)


if __name__ == "__main__":
    main()
