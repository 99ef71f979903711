"""Effective draws a CPU second of ``rg.sample``, beside nutpie and ``pm.sample``.

Run ``python -m benchmarks.speed``. Every sampler makes 4 chains of 1,000 draws on one core,
after its own default warm-up. Each model and sampler gets a new process and an empty PyTensor
cache; the cold time is that of compiling and one run. ESS is ArviZ's, the smallest over the free
variables that vary. ESS a second counts the whole sampling call with its warm-up, but not
compilation; for ``pm.sample`` it counts only the time that PyMC itself reports. A model's figures
are medians over the seeds, and nutpie's are those of its best mode. A mode is given up once it has
run so long that it would lose with two effective draws a draw. The mode ``mclmc`` has no Metropolis
test and need not have the right posterior, so the ratio to nutpie's best NUTS is given as well.
Models with discrete variables, which nutpie cannot sample, are compared with ``pm.sample``.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import arviz as az
import numpy as np
import pymc as pm

import pymc_regen as rg
from tests.discrete import DISCRETE_SET
from tests.everyday import EVERYDAY_SET
from tests.large import LARGE_SET
from tests.models import BENCHMARK_SET, benchmark_model

BUILDERS = {name: partial(benchmark_model, name) for name in BENCHMARK_SET}
BUILDERS |= EVERYDAY_SET | LARGE_SET | DISCRETE_SET
CHAINS, DRAWS = 4, 1000
COMPARED = ("bulk", "tail", "cold")
NUTPIE_MODES = {name: {"adaptation": name} for name in ("diag", "low_rank", "flow")}
NUTPIE_MODES["mclmc"] = {"sampler": "mclmc"}


def cpu_seconds():
    """Those of this process and its children, such as a C compiler."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def timed(function, *arguments, **options):
    start = cpu_seconds()
    return function(*arguments, **options), cpu_seconds() - start


def regen_runs(model, _):
    def run(seed, limit):
        options = {"chains": CHAINS, "cores": 1, "progressbar": False, "random_seed": seed}
        trace, seconds = timed(rg.sample, DRAWS, model=model, **options)
        return trace, seconds, cold or seconds

    cold = None
    cold = run(1000, None)[1]
    return {"": run}


def nutpie_runs(model, modes):
    import nutpie

    def runner(mode, compiled, compiling):
        def run(seed, limit):
            options = {"draws": DRAWS, "chains": CHAINS, "cores": 1, **NUTPIE_MODES[mode]}
            options |= {"progress_bar": False, "save_warmup": False, "blocking": False}
            start = cpu_seconds()
            sampler = nutpie.sample(compiled, seed=seed + 1, **options)
            try:
                trace = sampler.wait(timeout=limit)
            except TimeoutError:
                sampler.cancel()
                raise
            seconds = cpu_seconds() - start
            return trace, seconds, compiling + seconds

        return run

    with_numba = timed(nutpie.compile_pymc_model, model)
    with_jax = partial(timed, nutpie.compile_pymc_model, backend="jax", gradient_backend="jax")
    return {m: runner(m, *(with_jax(model) if m == "flow" else with_numba)) for m in modes}


def pymc_runs(model, _):
    options = {"model": model, "nuts_sampler": "pymc", "compute_convergence_checks": False}
    options |= {"chains": CHAINS, "cores": 1, "progressbar": False}

    def run(seed, limit):
        trace, seconds = timed(pm.sample, DRAWS, random_seed=seed, **options)
        return trace, trace.posterior.attrs["sampling_time"], seconds

    return {"": run}


def smallest_ess(trace, names, method):
    """ArviZ gives a quantity that never varies the number of draws, or NaN."""
    sizes = az.ess(trace, var_names=names, method=method)
    return float(np.nanmin(np.concatenate([sizes[name].values.ravel() for name in names])))


def measure(name, sampler, options):
    """In a process of its own: the figures of the sampler's best mode, or None if all gave up."""
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")
    model = BUILDERS[name]()
    names = [rv.name for rv in model.free_RVs]
    prepare = {"regen": regen_runs, "nutpie": nutpie_runs, "pymc": pymc_runs}[sampler]
    results, limit = [], options.limit
    for mode, run in prepare(model, options.modes).items():
        rows = []
        for seed in range(options.seeds):
            try:
                trace, seconds, cold = run(seed, limit)
            except TimeoutError:
                break
            row = {"seconds": seconds, "cold": cold}
            row["divergences"] = int(np.sum(trace.sample_stats.get("diverging", 0)))
            row["tours"] = 1000 * float(np.mean(trace.sample_stats.get("regeneration", 0)))
            rows.append(row | {m: smallest_ess(trace, names, m) / seconds for m in COMPARED[:2]})
        if rows:
            result = {key: np.median([row[key] for row in rows]) for key in rows[0]}
            result |= {"divergences": max(row["divergences"] for row in rows), "mode": mode}
            results.append(result | {"cold": rows[0]["cold"], "seeds": len(rows)})
            limit = min(limit, 1 + 2 * CHAINS * DRAWS / result["bulk"])
    if not results:
        return None
    best = max(results, key=lambda result: result["bulk"])
    exact = [result for result in results if result["mode"] != "mclmc"]
    best["cold"] = min(result["cold"] for result in results)
    return best | {f"exact {m}": max((r[m] for r in exact), default=np.nan) for m in COMPARED[:2]}


def in_new_process(name, sampler, options):
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        environment["RAYON_NUM_THREADS"] = "1"
        if not options.keep_cache:
            environment["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
        command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--only", name, sampler]
        output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def peer_of(name):
    return "pymc" if name in DISCRETE_SET else "nutpie"


def report(names, results):
    """``results`` yields ours and the peer's for each model in turn."""
    print(
        "| model | peer | bulk ESS/s: ours / peer's | tail ESS/s | cold, s | most divergences "
        "| seeds | tours per 1,000 | bulk, × peer | tail, × peer | cold, × peer "
        "| bulk, × exact peer | tail, × exact peer | run, s |"
    )
    print("|---" * 14 + "|")
    ratios = {}
    for name in names:
        ours, theirs = pair = next(results), next(results)
        cells = [f"{peer_of(name)} {theirs['mode'] if theirs else ''}".strip()]
        cells += [
            " / ".join(f"{result[key]:,.0f}" if result else "–" for result in pair)
            for key in (*COMPARED, "divergences", "seeds")
        ]
        cells.append(f"{ours['tours']:.0f}")
        if theirs:
            row = [ours[key] / theirs[key] for key in (*COMPARED, "exact bulk", "exact tail")]
            ratios.setdefault(peer_of(name), []).append(row)
            cells += [f"{ratio:.2f}" for ratio in row]
        else:
            cells += ["–"] * 5
        cells.append(" / ".join(f"{result['seconds']:.3g}" if result else "–" for result in pair))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    for peer, rows in ratios.items():
        worst = np.nanmin(rows, axis=0)
        worst[2] = np.max(rows, axis=0)[2]  # a time, where less is better
        for label, row in (("median", np.nanmedian(rows, axis=0)), ("worst", worst)):
            print(f"| {label} | {peer} {'| ' * 7}" + " | ".join(f"{r:.2f}" for r in row) + " | |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=BUILDERS, default=list(BUILDERS))
    parser.add_argument(
        "--modes",
        nargs="+",
        choices=NUTPIE_MODES,
        default=("diag", "low_rank", "mclmc"),
        help="nutpie's; its flow needs jax and flowjax",
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--limit", type=float, default=120, help="seconds a run of nutpie")
    parser.add_argument("--jobs", type=int, default=1, help="processes side by side")
    parser.add_argument("--keep-cache", action="store_true", help="quicker, but no longer cold")
    parser.add_argument("--only", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.only:
        print(json.dumps(measure(*options.only, options)))
        return

    for name in ("eight_schools", "change_point"):  # our own kernels compile once an install
        in_new_process(name, "regen", options)
    tasks = [(name, sampler) for name in options.models for sampler in ("regen", peer_of(name))]
    with ThreadPoolExecutor(options.jobs) as pool:
        report(options.models, pool.map(lambda task: in_new_process(*task, options), tasks))


if __name__ == "__main__":
    main()
