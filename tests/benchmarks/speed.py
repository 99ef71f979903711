"""Effective draws a second of ``rg.sample``, beside nutpie and ``pm.sample``.

Run ``python -m tests.benchmarks.speed``. Every sampler makes chains of 1,000 draws on the same
cores, after its own default warm-up: 4 chains, or for the slow ``pm.sample`` one a core. Each model
and sampler gets a new process and an empty PyTensor cache; the cold time is that of compiling and
one run. ESS is ArviZ's, the smallest over the free variables. ESS a second counts the whole
sampling call with its warm-up, but not compilation; for ``pm.sample`` it counts only the time that
PyMC itself reports. Figures are geometric means over the seeds, and a sampler that has used its
time budget gets no further seed. A run that passes the time limit is given up.
"""

import argparse
import json
import logging
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from functools import partial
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
    def run(seed, limit):
        options = {"chains": CHAINS, "cores": cores, "progressbar": False, "random_seed": seed}
        trace, seconds = timed(rg.sample, DRAWS, model=model, **options)
        return trace, seconds, cold or seconds

    cold = None
    cold = run(1000, None)[1]
    return {"regen": run}


def nutpie_runs(model, cores):
    import nutpie

    compiled, compiling = timed(nutpie.compile_pymc_model, model)

    def run(adaptation, seed, limit):
        options = {"draws": DRAWS, "chains": CHAINS, "cores": cores, "adaptation": adaptation}
        options |= {"progress_bar": False, "save_warmup": False, "blocking": False}
        start = perf_counter()
        sampler = nutpie.sample(compiled, seed=seed + 1, **options)
        try:
            trace = sampler.wait(timeout=limit)
        except TimeoutError:
            sampler.cancel()
            raise
        seconds = perf_counter() - start
        return trace, seconds, compiling + seconds

    return {"diagonal": partial(run, "diag"), "low rank": partial(run, "low_rank")}


def pymc_runs(model, cores):
    options = {"model": model, "nuts_sampler": "pymc", "compute_convergence_checks": False}
    options |= {"chains": cores, "cores": cores, "progressbar": False}

    def give_up(*_):
        raise TimeoutError

    def run(seed, limit):
        signal.signal(signal.SIGALRM, give_up)
        signal.alarm(round(limit))
        trace, seconds = timed(pm.sample, DRAWS, random_seed=seed, **options)
        signal.alarm(0)
        return trace, trace.posterior.attrs["sampling_time"], seconds

    return {"pymc": run}


def measure(name, sampler, options):
    """In a process of its own: the figures of the sampler's best mode, or None if all gave up."""
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    model = benchmark_model(name)
    names = [rv.name for rv in model.free_RVs]
    prepare = {"regen": regen_runs, "nutpie": nutpie_runs, "pymc": pymc_runs}[sampler]
    results, limit = [], options.limit
    for mode, run in prepare(model, options.cores).items():
        rows = []
        while len(rows) < options.seeds and sum(row["seconds"] for row in rows) < options.budget:
            try:
                trace, seconds, cold = run(len(rows), limit)
            except TimeoutError:
                break
            row = {"seconds": seconds, "cold": cold}
            row["divergences"] = int(trace.sample_stats["diverging"].sum())
            row["tours"] = 1000 * float(np.mean(trace.sample_stats.get("regeneration", 0)))
            for method in ("bulk", "tail"):
                sizes = az.ess(trace, var_names=names, method=method)
                row[method] = min(float(sizes[n].min()) for n in names) / seconds
            rows.append(row)
        if rows:
            means = {key: gmean([row[key] for row in rows]) for key in ("bulk", "tail")}
            means |= {key: np.mean([row[key] for row in rows]) for key in ("tours", "divergences")}
            results.append(means | {"cold": rows[0]["cold"], "seeds": len(rows), "mode": mode})
            # Past this, another mode would lose even with two effective draws a draw.
            limit = min(limit, 1 + 2 * CHAINS * DRAWS / means["bulk"])
    if not results:
        return None
    best = max(results, key=lambda result: result["bulk"])
    return best | {"cold": min(result["cold"] for result in results)}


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
    parser.add_argument("--budget", type=float, default=5, help="seconds a model and sampler")
    parser.add_argument("--limit", type=float, default=75, help="seconds a run")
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
            " / ".join(f"{result[key]:,.0f}" if result else "–" for result in found.values())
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
