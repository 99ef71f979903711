"""Write the files that stand for trace format 2 and report format 1, and their interface.

This must be run with the package as it was at commit 16324a8, once with PyMC 5 and once with
PyMC 6. Each writes its own share of the files. From the root of this repository:

    git worktree add ../released 16324a8
    python tests/data/make_format2.py ../released
"""

import json
import platform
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

import pymc as pm  # noqa: E402

from tests.data import FORMAT2, interface, models, readings, sample_unfinished  # noqa: E402

PIECE, FINISHED_PIECES = 100, 4


def run(model, draws=150):
    return rg.sample(draws, model=model, chains=2, cores=1, random_seed=1, quiet=True)


def saved(trace, path):
    (trace.to_zarr if path.suffix == ".zarr" else trace.to_netcdf)(str(path))
    return readings.open_trace(path)


def answered(path, model, route, changes=None, drop=None, trace=None):
    trace = run(model) if trace is None else trace
    options = {"model": model, "route": route, "random_seed": 1, "progressbar": False}
    return readings.of_result(saved(rg.what_if(trace, changes, drop=drop, **options), path))


def by_weights(path):
    return answered(path, models.line(), "weights", {"scale": 0.75})


def by_moving(path):
    return answered(path, models.line(), "move", drop={"y": [0, 4]})


def by_sampling(path):
    return answered(path, models.counts(), "sample", {"x": pm.Normal.dist(-2, 0.5)})


def by_poor_weights(path):
    """The target's support is wider, so a problem is stored with the result and with its factor."""
    found = answered(path, models.line(bounded=True), "weights", {"beta": pm.Normal.dist(0, 1)})
    assert "wider_support" in found["bayes_factor"]["problems"]
    return found


def with_new_variable(path):
    """From another sampler's trace, so that the errors are from batch means."""
    with models.line() as model:
        trace = pm.sample(200, tune=400, chains=2, cores=1, random_seed=1, progressbar=False)
    changes = {"y": lambda mu: pm.StudentT.dist(pm.Gamma("nu", 8, 1), mu=mu, sigma=1)}
    return answered(path, model, "move", changes, trace=trace)


def plain_run(path):
    return {"summary": readings.of_table(rg.summary(saved(run(models.funnel()), path)))}


def reported(path, model, claims):
    options = {"model": model, "cores": 1, "random_seed": 1, "progressbar": False}
    rg.robustness(run(model, 1000), claims=claims, **options).to_json(path)
    return readings.of_report(rg.Robustness.from_json(path))


def line_report(path):
    found = reported(path, models.line(), ["beta[slope] > -0.1"])
    assert all(table["index"] for table in found["tables"].values())
    return found


def funnel_report(path):
    return reported(path, models.funnel(), ["mu > -1", "tau > 1"])


def unfinished(model, path):
    """Stop a run early, as a full disk would. Its pieces are as short as a costly model's."""
    from pymc_regen._sampling.engine import CompiledNUTS
    from pymc_regen._sampling.execution.checkpoint import Checkpoint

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


SHARES = {
    "5": {
        "weights.nc": by_weights,
        "move.nc": by_moving,
        "new_variable.nc": with_new_variable,
        "line_report": line_report,
        "discrete_checkpoint": lambda path: unfinished(models.counts(), path),
    },
    "6": {
        "move.zarr": by_moving,
        "sample.nc": by_sampling,
        "poor_weights.nc": by_poor_weights,
        "funnel.nc": plain_run,
        "funnel_report": funnel_report,
        "engine_checkpoint": lambda path: unfinished(models.funnel(), path),
    },
}


def anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


def check_portable(directory):
    """Nothing may say where the files were made."""
    local = [directory, RELEASED, FORMAT2.parents[2], sys.prefix, platform.node()]
    local = [text for text in map(str, local) if len(text) > 4]  # Shorter ones occur by chance.
    for file in (file for file in directory.rglob("*") if file.is_file()):
        assert not [text for text in local if text.encode() in file.read_bytes()], file


def write(name, make):
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / name
        numbers = {"made_with": {p: version(p) for p in ("pymc", "pytensor", "arviz")}} | make(path)
        check_portable(path.parent)
        with tarfile.open(FORMAT2 / f"{name}.tar.xz", "w:xz") as archive:
            archive.add(path, name, filter=anonymous)
    (FORMAT2 / f"{name}.json").write_text(json.dumps(numbers) + "\n", "utf-8")


def git(*arguments):
    return subprocess.check_output(["git", "-C", RELEASED, *arguments], text=True)


if __name__ == "__main__":
    assert Path(rg.__file__).is_relative_to(RELEASED)
    assert git("rev-parse", "HEAD").startswith("16324a8")
    assert not git("status", "--porcelain", "pymc_regen")
    warnings.filterwarnings("ignore", category=UserWarning)
    FORMAT2.mkdir(exist_ok=True)
    # Only what is missing is written, so that no released file is replaced by accident.
    for name, make in SHARES[version("pymc")[0]].items():
        if not (FORMAT2 / f"{name}.json").exists():
            write(name, make)
    if not interface.WITH_WHAT_IF.exists():
        found = interface.describe_package() | interface.describe_results()
        found |= interface.describe_answers()
        interface.WITH_WHAT_IF.write_text(json.dumps(found, indent=1) + "\n", "utf-8")
