"""Write the files that stand for format 1, and for the released interface.

This must be run with the package as it was at commit f230e89, once with PyMC 5 and once with
PyMC 6. Each writes its own share of the files. From the root of this repository:

    git worktree add ../released f230e89
    python tests/data/make.py ../released

A later format gets a folder and a script of its own, as in ``make_format2.py``.
"""

import base64
import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
import warnings
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from unittest import mock

RELEASED = Path(sys.argv[1]).resolve()
sys.path[:1] = [str(RELEASED)]
import pymc_regen as rg  # noqa: E402

sys.path[0] = str(Path(__file__).resolve().parents[2])

import arviz as az  # noqa: E402
import numpy as np  # noqa: E402
import pymc as pm  # noqa: E402
import xarray as xr  # noqa: E402

from tests.data import FORMAT1, GRID, interface, models, sample_toy, sample_unfinished  # noqa: E402
from tests.sampling.toy import toy_model  # noqa: E402

RUN = {"chains": 2, "cores": 1, "quiet": True}
PIECE, FINISHED_PIECES = 200, 4


def tuning(trace):
    tuned = json.loads(trace["sample_stats"].attrs["pymc_regen_state"])["tuned"]
    return {
        name: np.frombuffer(base64.b64decode(a["base64"]), a["dtype"]) for name, a in tuned.items()
    }


def summarised(trace):
    return {"summary": rg.summary(trace).to_dict()}


def evidence(trace, model):
    found = rg.log_marginal_likelihood(trace, model=model, random_seed=1)
    return {"log_marginal_likelihood": [found.estimate, found.se]}


def saved(trace, path):
    trace.to_netcdf(path)
    return summarised(az.from_netcdf(path))


def funnel(path):
    model = models.funnel()
    trace = rg.sample(200, model=model, random_seed=1, **RUN)
    assert tuning(trace)["reentry.n_bent"].all()
    assert tuning(trace)["reentry.n_links"].all()
    return saved(trace, path) | evidence(trace, model)


def tempered(path):
    trace = rg.sample(160, model=models.rings(), random_seed=1, **RUN)
    assert len(tuning(trace)["engine.betas"]) > 2
    return saved(trace, path)


def discrete(path):
    model = models.counts()
    trace = rg.sample(200, model=model, random_seed=1, **RUN)
    assert tuning(trace)["reentry.discrete"].sum() == 2
    return saved(trace, path) | evidence(trace, model)


def adapted(path):
    trace = rg.sample(250, model=models.line(), adapt=True, tune=300, random_seed=1, **RUN)
    assert trace["sample_stats"]["independence_share"].max() > 0
    return saved(trace, path)


def from_pm_sample(path):
    with models.line() as model:
        trace = pm.sample(200, tune=400, chains=2, cores=1, step=rg.Atom(), random_seed=1)
    return saved(trace, path) | compared(trace, model)


def compared(trace, model):
    found = rg.bayes_factor(trace, models.line(scale=0.75), model=model)
    return {"log_bayes_factor": [found.log_estimate, found.log_se]} | evidence(trace, model)


def in_zarr(path):
    model = models.line()
    trace = rg.sample(tours=300, model=model, random_seed=2, **RUN)
    assert tuning(trace)["reentry.rank"].all()
    trace.to_zarr(path)
    return summarised(xr.open_datatree(path, engine="zarr")) | compared(trace, model)


def reweighted(path):
    model = models.line(bounded=True)
    trace = rg.sample(200, model=model, random_seed=3, **RUN)
    result = rg.reweight(trace, models.line(), model=model)
    assert "support" in result["weighted_stats"].attrs["pymc_regen_problems"]
    return saved(result, path)


def reweighted_runs(path):
    sampled = [models.line(scale=scale) for scale in (0.5, 2.0)]
    runs = [rg.sample(150, model=m, random_seed=4 + i, **RUN) for i, m in enumerate(sampled)]
    result = rg.reweight(runs, models.line(), model=sampled)
    assert "first_stage_terms" in result["weighted_stats"]
    return saved(result, path)


def skeleton(path):
    model = models.line()
    options = {"draws": 200, "chains": 2, "cores": 1, "random_seed": 6, "progressbar": False}
    rg.sample_skeleton(model, {"scale": [0.8, 2.0]}, **options).to_netcdf(path)
    stored = xr.open_datatree(path)
    found = rg.sensitivity(stored, GRID, model=model, progressbar=False)
    best = rg.empirical_bayes(stored, {"scale": [0.4, 0.6, 0.8, 1.0]}, model=model)
    return {
        "sensitivity": {name: values.values.tolist() for name, values in found.items()},
        "empirical_bayes": [best.estimate["scale"], best.se["scale"]],
    }


def unfinished(model, path):
    """Stop a run halfway, as a full disk would. Its pieces are as short as a costly model's."""
    from pymc_regen._sampling.checkpoint import Checkpoint

    from pymc_regen._sampling.engine import CompiledNUTS

    save = Checkpoint.save_block

    def save_until_full(self, name, block):
        if len(list(path.glob("1-*.npz"))) == FINISHED_PIECES:
            raise OSError
        save(self, name, block)

    with (
        mock.patch.object(Checkpoint, "save_block", save_until_full),
        mock.patch.object(CompiledNUTS, "chunk", return_value=PIECE),
        suppress(OSError),
    ):
        sample_unfinished(model, path)
    assert len(list(path.glob("1-*.npz"))) == FINISHED_PIECES
    return {}


def engine_checkpoint(path):
    numbers = unfinished(models.funnel(), path)
    assert np.load(path / "tuned.npz")["reentry.n_links"].all()
    return numbers


def discrete_checkpoint(path):
    return unfinished(models.counts(), path)


SHARES = {
    "5": {
        "funnel.nc": funnel,
        "adapted.nc": adapted,
        "reweighted.nc": reweighted,
        "skeleton.nc": skeleton,
        "discrete_checkpoint": discrete_checkpoint,
    },
    "6": {
        "tempered.nc": tempered,
        "discrete.nc": discrete,
        "pm_sample.nc": from_pm_sample,
        "line.zarr": in_zarr,
        "reweighted_runs.nc": reweighted_runs,
        "engine_checkpoint": engine_checkpoint,
    },
}


def ownerless(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


def write(name, make):
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / name
        numbers = {"made_with": {p: version(p) for p in ("pymc", "pytensor", "arviz")}} | make(path)
        with tarfile.open(FORMAT1 / f"{name}.tar.xz", "w:xz") as archive:
            archive.add(path, name, filter=ownerless)
    (FORMAT1 / f"{name}.json").write_text(json.dumps(numbers, indent=1) + "\n", "utf-8")


def write_toy():
    checkpoint = FORMAT1.with_name("format1_checkpoint")
    shutil.rmtree(checkpoint, ignore_errors=True)
    sample_toy(toy_model(), checkpoint).to_netcdf(FORMAT1.with_suffix(".nc"))


if __name__ == "__main__":
    assert Path(rg.__file__).is_relative_to(RELEASED)
    commit = subprocess.check_output(["git", "-C", RELEASED, "rev-parse", "HEAD"], text=True)
    assert commit.startswith("f230e89")
    warnings.filterwarnings("ignore", category=UserWarning)
    # Only what is missing is written, so that no released file is replaced by accident.
    for name, make in SHARES[version("pymc")[0]].items():
        if not (FORMAT1 / f"{name}.json").exists():
            write(name, make)
    if not FORMAT1.with_suffix(".nc").exists():
        write_toy()
    if not interface.RELEASED.exists():
        found = interface.describe_package() | interface.describe_results()
        interface.RELEASED.write_text(json.dumps(found, indent=1) + "\n", "utf-8")
