"""The default report on radon_mn, beside nutpie's refits for the same questions.

Run ``python -m benchmarks.robustness``, with an empty PyTensor cache for cold times. Times
are CPU seconds on one core, compilation included, for runs of 4 × 1,000 draws.

- ``each``: every question is a model of its own, as one writes them by hand. That is timed on all
  the other questions and on ten of those that drop data, and scaled up to all of those.
- ``shared``: nutpie at its best. Questions that differ only in numbers, or in the observations that
  they drop, share one compilation and swap ``pm.Data``.
"""

import argparse
import logging
import warnings
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import pymc_regen as rg
from benchmarks.what_if import timed
from pymc_regen._answering.changes import OtherPriors, Without
from pymc_regen._reports import robustness
from tests.models import benchmark_model

NUTPIE = {"chains": 4, "cores": 1, "progress_bar": False, "save_warmup": False}


def refit(compiled, seed, **data):
    import nutpie

    return timed(
        nutpie.sample, compiled.with_data(**data) if data else compiled, seed=seed, **NUTPIE
    )


def compiled_by_nutpie(model):
    import nutpie

    return timed(nutpie.compile_pymc_model, model)


def as_model(model, change):
    if isinstance(change, OtherPriors):
        return rg.edit_model(model, {name: prior.dist() for name, prior in change.priors.items()})
    if isinstance(change, Without):
        return rg.edit_model(model, drop={change.names[0]: change.elements})
    return change.model


def report_and_changes(trace, model):
    with mock.patch.object(robustness, "review", wraps=robustness.review) as review:
        report, seconds = timed(rg.robustness, trace, model=model, cores=1, progressbar=False)
    return report, seconds, {k: q.change for k, q in review.call_args.args[3].questions.items()}


def refit_all(model, changes, report):
    """The seconds for ``each`` and ``shared``, and our distances from the refits in errors."""
    drops = [label for label, change in changes.items() if isinstance(change, Without)]
    seconds, structures, scores = {}, {}, []
    for label in [label for label in changes if label not in drops] + drops[:: len(drops) // 10]:
        change = changes[label]
        compiled, compiling = compiled_by_nutpie(as_model(model, change))
        trace, sampling = refit(compiled, len(seconds))
        seconds[label] = compiling, sampling
        priors = change.priors.items() if isinstance(change, OtherPriors) else ()
        # The sampled families share one model, whose parameters would be pm.Data.
        new = [(n, own.family) for n, own in priors if own.family not in ("Normal", "HalfNormal")]
        structures.setdefault((type(change), *new), compiling)
        rows = report.table.xs(label, level="change")
        theirs = rg.summary(trace, list(rows.index))
        error = np.hypot(rows["mcse_after"], theirs["mcse_mean"])
        scores += list(abs(rows["after"] - theirs["mean"]) / error)
    typical = np.mean([seconds[label] for label in drops if label in seconds], axis=0)
    compiling, sampling = np.sum([seconds.get(label, typical) for label in changes], axis=0)
    return compiling + sampling, sum(structures.values()) + sampling, sampling, scores


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=9)
    seeds = range(parser.parse_args().seeds)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    ours = []
    with threadpool_limits(1):
        for seed in seeds:
            model = benchmark_model("radon_mn")  # afresh, so that no small graph is kept
            trace = rg.sample(model=model, chains=4, cores=1, random_seed=seed, quiet=True)
            report, seconds, changes = report_and_changes(trace, model)
            ours.append(seconds)
            routes = report.questions["route"].value_counts().to_dict()
            print(f"seed {seed}: {seconds:.1f} s, {routes}, {report.problems}", flush=True)
        *theirs, scores = refit_all(model, changes, report)
    for name, seconds in zip(("each", "shared", "sampling alone"), theirs, strict=True):
        ratios = f"median {seconds / np.median(ours):.1f}, worst {seconds / max(ours):.1f}"
        print(f"nutpie, {name}: {seconds:.0f} s; over ours: {ratios}")
    print(f"largest z among {len(scores)}: {max(scores):.1f}")


if __name__ == "__main__":
    main()
