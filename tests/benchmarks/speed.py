"""Effective draws a second of ``rg.sample``, beside nutpie and ``pm.sample``.

Run ``python -m tests.benchmarks.speed``. Every sampler makes 4 chains of 1,000 draws on the same
cores, after its own default warm-up. Each model and sampler gets a new process and an empty
PyTensor cache; the cold time is that of compiling and one run. ESS is ArviZ's, the smallest over
the free variables. ESS a second counts the whole sampling call with its warm-up, but not
compilation; for ``pm.sample`` it counts only the time that PyMC itself reports. Figures are
geometric means over the seeds, and a sampler that has used its time budget gets no further seed.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import tempfile
import warnings
from time import perf_counter

import arviz as az
import numpy as np
import pymc as pm
from scipy.stats import gmean

import pymc_regen as rg
from tests.models import BENCHMARK_SET, benchmark_model

SAMPLERS = ("regen", "nutpie", "pymc")
CHAINS, DRAWS = 4, 1000


def timed(function, *arguments, **options):
    start = perf_counter()
    return function(*arguments, **options), perf_counter() - start


def regen_runs(model, cores):
    def run(seed):
        options = {"chains": CHAINS, "cores": cores, "progressbar": False, "random_seed": seed}
        return timed(rg.sample, DRAWS, model=model, **options)

    return run(1000)[1], {"regen": run}


def nutpie_runs(model, cores):
    import nutpie

    compiled, compiling = timed(nutpie.compile_pymc_model, model)

    def runner(adaptation):
        options = {"draws": DRAWS, "chains": CHAINS, "cores": cores, "adaptation": adaptation}
        quiet = {"progress_bar": False, "save_warmup": False}
        return lambda seed: timed(nutpie.sample, compiled, seed=seed + 1, **options, **quiet)

    return compiling, {"diagonal": runner("diag"), "low rank": runner("low_rank")}


def pymc_runs(model, cores):
    options = {"model": model, "nuts_sampler": "pymc", "compute_convergence_checks": False}
    options |= {"chains": CHAINS, "cores": cores, "progressbar": False}

    def run(seed):
        trace = pm.sample(DRAWS, random_seed=seed, **options)
        return trace, trace.posterior.attrs["sampling_time"]

    return timed(pm.sample, 1, tune=1, **options)[1], {"pymc": run}


def measure(name, sampler, options):
    """In a process of its own: for each mode, its cold time and a row for each seed."""
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    model = benchmark_model(name)
    names = [rv.name for rv in model.free_RVs]
    prepare = {"regen": regen_runs, "nutpie": nutpie_runs, "pymc": pymc_runs}[sampler]
    setup, modes = prepare(model, options.cores)
    results = {}
    for mode, run in modes.items():
        rows = []
        while len(rows) < options.seeds and sum(row["seconds"] for row in rows) < options.budget:
            trace, seconds = run(len(rows))
            row = {"seconds": seconds, "divergences": int(trace.sample_stats["diverging"].sum())}
            row["tours"] = 1000 * float(np.mean(trace.sample_stats.get("regeneration", 0)))
            for method in ("bulk", "tail"):
                sizes = az.ess(trace, var_names=names, method=method)
                row[method] = min(float(sizes[n].min()) for n in names) / seconds
            rows.append(row)
        cold = setup if sampler == "regen" else setup + rows[0]["seconds"]
        means = {key: gmean([row[key] for row in rows]) for key in ("bulk", "tail", "seconds")}
        means |= {key: np.mean([row[key] for row in rows]) for key in ("tours", "divergences")}
        results[mode] = means | {"cold": cold, "seeds": len(rows), "mode": mode}
    best = max(results.values(), key=lambda result: result["bulk"])
    return best | {"cold": min(result["cold"] for result in results.values())}


def in_new_process(name, sampler, options):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        if not options.keep_cache:
            environment["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
        command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--only", name, sampler]
        output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=BENCHMARK_SET, default=BENCHMARK_SET)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--budget", type=float, default=10, help="seconds a model and sampler")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--keep-cache", action="store_true", help="quicker, but no longer cold")
    parser.add_argument("--only", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.only:
        print(json.dumps(measure(*options.only, options)))
        return

    in_new_process("eight_schools", "regen", options)  # our own kernels compile once an install
    peers = " / ".join(options.samplers)
    print(
        f"| model | bulk ESS/s: {peers} | tail ESS/s | cold, s | divergences | seeds "
        "| nutpie's mode | tours per 1,000 | bulk, × nutpie | tail, × nutpie | cold, × nutpie |"
    )
    print("|---" * 11 + "|")
    ratios = []
    for name in options.models:
        found = {sampler: in_new_process(name, sampler, options) for sampler in options.samplers}
        ours, theirs = found.get("regen"), found.get("nutpie")
        cells = [
            " / ".join(f"{result[key]:,.0f}" for result in found.values())
            for key in ("bulk", "tail", "cold", "divergences", "seeds")
        ]
        cells += [theirs["mode"] if theirs else "", f"{ours['tours']:.0f}" if ours else ""]
        if ours and theirs:
            ratios.append([ours[key] / theirs[key] for key in ("bulk", "tail", "cold")])
            cells += [f"{ratio:.2f}" for ratio in ratios[-1]]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    if ratios:
        print(f"| geometric mean {'| ' * 8}" + " | ".join(f"{r:.2f}" for r in gmean(ratios)) + " |")


if __name__ == "__main__":
    main()
