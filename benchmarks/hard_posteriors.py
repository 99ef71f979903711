"""Many modes, and models of 2,000 parameters that are far from normal.

Run ``python -m benchmarks.hard_posteriors``. Funnels are in the coverage benchmark.
"""

import argparse
import logging

import numpy as np
import pymc as pm

import pymc_regen as rg
from benchmarks.speed import smallest_ess
from pymc_regen._trace.schema import read_state
from tests import hard


def modes(seeds):
    print("| posterior | exact weight | rg.sample | within 4 errors | pm.sample, by seed |")
    print("|---" * 5 + "|")
    for build, weight in ((hard.two_modes, hard.LIGHT_MODE), (hard.label_switching, 0.5)):
        with build():
            options = {"chains": 4, "quiet": True, "pilots": 16, "pilot_spread": 5}
            traces = (rg.sample(random_seed=seed, **options) for seed in range(seeds))
            rows = [rg.summary(trace, var_names=["in_first"]).iloc[0] for trace in traces]
            options = {"chains": 4, "progressbar": False, "nuts_sampler": "pymc"}
            theirs = [
                pm.sample(300, random_seed=seed, **options).posterior["in_first"].mean().item()
                for seed in range(3)
            ]
        near = sum(abs(row["mean"] - weight) < 4 * row["mcse_mean"] for row in rows)
        first = f"{rows[0]['mean']:.3f} ± {rows[0]['mcse_mean']:.3f}"
        print(
            f"| {build.__name__} | {weight} | {first} | {near} of {seeds} seeds "
            f"| {', '.join(f'{share:.2f}' for share in theirs)} |"
        )


def no_overlap(builders, draws, seeds=5):
    """Each cell is the median over the seeds, and then their range."""
    print(
        "\n| model | levels | tours per 1,000 | evaluations a draw | smallest bulk ESS | warned |"
    )
    print("|---" * 6 + "|")
    for build in builders:
        model, rows, warned = build(), [], 0
        for seed in range(seeds):
            trace = rg.sample(draws, chains=2, cores=1, random_seed=seed, quiet=True, model=model)
            stats = trace.sample_stats
            rows.append(
                [
                    len(read_state(trace).tuned["engine.betas"]),
                    1000 * stats["regeneration"].mean().item(),
                    stats["n_evaluations"].mean().item(),
                    smallest_ess(trace, list(trace.posterior.data_vars), "bulk"),
                ]
            )
            warned += rg.summary(trace)["warning"].any()
        cells = [
            "{:.0f} ({:.0f} to {:.0f})".format(*np.quantile(column, [0.5, 0, 1]))
            for column in np.transpose(rows)
        ]
        print(f"| {build.__name__} | {' | '.join(cells)} | {warned} of {seeds} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--draws", type=int, default=500)
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    modes(arguments.seeds)
    no_overlap((hard.sparse_counts, hard.robust_effects), arguments.draws)
