"""A file that cannot be written costs neither a run nor an earlier file, and limits are stated."""

from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_array_equal

import pymc_regen as rg
from pymc_regen._summaries.claims import parse_claim
from tests.synthetic import trace_of

QUIET = {"cores": 1, "progressbar": False}


@contextmanager
def files_of_at_most(size):
    """Python ignores the signal that comes with this limit, so a write fails as on a full disk."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture(scope="module")
def run():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 1, observed=np.zeros(3))
    draws = np.random.default_rng(0).normal(0, 0.5, (2, 1000))
    return SimpleNamespace(model=model, trace=trace_of({"mu": draws}, draws < np.inf))


@pytest.mark.parametrize("method", ["to_json", "to_html"])
def test_a_failed_save_leaves_the_earlier_report(run, method, tmp_path):
    save = getattr(rg.robustness(run.trace, defaults="data", model=run.model, **QUIET), method)
    (path := tmp_path / "report").write_text("earlier")
    with pytest.raises(OSError, match="too large"), files_of_at_most(500):
        save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
    (link := tmp_path / "link").symlink_to(path)
    save(link)
    assert link.is_symlink()
    assert len(path.read_text()) > 500
    with pytest.raises(FileNotFoundError, match="no folder"):
        save(tmp_path / "missing" / "report")


@pytest.mark.slow
def test_a_checkpoint_that_cannot_be_written_does_not_lose_the_run(run, tmp_path):
    options = {"chains": 1, "random_seed": 1, "model": run.model, "quiet": True} | QUIET
    wanted = rg.sample(**options).posterior["mu"]
    with pytest.warns(rg.RegenWarning, match="checkpoint lacks"), files_of_at_most(20_000):
        found = rg.sample(checkpoint=tmp_path, **options)
    assert_array_equal(found.posterior["mu"], wanted)
    assert_array_equal(rg.sample(checkpoint=tmp_path, **options).posterior["mu"], wanted)


def test_limits_are_stated(run):
    with pytest.raises(ValueError, match="at most 1,000"):
        rg.tipping_point(run.trace, dict, (0, 1), "mu > 0", points=1001, model=run.model)
    with pytest.raises(ValueError, match="at most 10,000"):
        rg.loo(run.trace, folds=10_001, model=run.model)


@pytest.mark.parametrize(
    "claim",
    [
        "(" * 41 + "mu" + ")" * 41 + " > 0",
        "-" * 900 + "mu > 0",
        "not " * 400 + "mu > 0",
        "mu" + "**1" * 600 + " > 0",
        "mu" + "+1" * 1000 + " > 0",
    ],
    ids=["brackets", "signs", "negations", "powers", "length"],
)
def test_a_claim_beyond_the_limits_is_refused(run, claim):
    with pytest.raises(ValueError, match=r"40 levels|2,000 characters"):
        parse_claim(claim, run.trace.posterior)


@pytest.mark.parametrize(
    "claim",
    ["(" * 40 + "mu" + ")" * 40 + " > 0", "mu" + "+0" * 990 + " > 0", "0<=" * 660 + "mu"],
    ids=["brackets", "sum", "comparisons"],
)
def test_a_claim_at_the_limits_is_read(run, claim):
    truth = parse_claim(claim, run.trace.posterior).truth
    assert_array_equal(truth({"mu": np.array([-1.0, 1])}), [0, 1])
