"""Print each benchmark as a Markdown table. Plots go to output/."""

import argparse
import logging
import warnings

from benchmarks import ablation, comparison, derivatives, overhead, update, workers

BENCHMARKS = {
    "samplers": comparison.samplers,
    "dimension": comparison.dimension,
    "ablation": ablation.run,
    "derivatives": derivatives.run,
    "update": update.against_lapack,
    "solvers": update.solvers,
    "setup": overhead.cold_setup,
    "draws": overhead.long_runs,
    "workers": workers.run,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=list(BENCHMARKS))
    chosen = parser.parse_args().only
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    for name in chosen:
        print(f"\n## {name}\n", flush=True)
        BENCHMARKS[name]()


if __name__ == "__main__":
    main()
