"""A run that re-enters along a tempered path, through sample, extend and a checkpoint."""

import base64
import json

import numpy as np
import pytest

import pymc_regen as rg
from tests.data.models import rings, rings_exact
from tests.harness import check_trace
from tests.sampling.storage import through_netcdf
from tests.sampling.toy import assert_same_draws, flags

pytestmark = pytest.mark.slow

QUIET = {"cores": 1, "quiet": True}


@pytest.fixture(scope="module")
def model():
    return rings()


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return tmp_path_factory.mktemp("tempered")


def sample(model, checkpoint):
    return rg.sample(3000, chains=2, model=model, checkpoint=checkpoint, random_seed=1, **QUIET)


@pytest.fixture(scope="module")
def trace(model, checkpoint):
    return sample(model, checkpoint)


def state_of(trace):
    return json.loads(trace["sample_stats"].attrs["pymc_regen_state"])


def test_the_run_tempers_and_has_the_right_law(trace):
    assert state_of(trace)["tuned"]["engine.betas"]["shape"][0] > 2
    check_trace(trace, rings_exact())


def test_a_saved_run_extends_by_draws_and_by_tours(trace, model, tmp_path):
    loaded = through_netcdf(trace, tmp_path)
    longer = rg.extend(loaded, 3000, model=model, **QUIET)
    assert_same_draws(trace, longer, slice(3000))
    check_trace(longer, rings_exact())

    joined = rg.extend(loaded, tours=300, model=model, **QUIET)
    assert flags(joined).sum() == flags(trace).sum() + 300
    check_trace(joined.isel(draw=slice(np.flatnonzero(flags(joined))[-300], None)), rings_exact())


def test_a_checkpoint_resumes_to_the_same_trace(trace, model, checkpoint):
    max(checkpoint.glob("1-*.npz")).unlink()
    kept = {file: file.stat().st_mtime_ns for file in checkpoint.iterdir()}
    assert_same_draws(sample(model, checkpoint), trace)
    assert kept.items() < {file: file.stat().st_mtime_ns for file in checkpoint.iterdir()}.items()


def test_a_ladder_that_overshoots_the_posterior_is_caught(trace, model):
    broken, state = trace.copy(), state_of(trace)
    betas = state["tuned"]["engine.betas"]
    raised = 1.1 * np.frombuffer(base64.b64decode(betas["base64"]), betas["dtype"])
    betas["base64"] = base64.b64encode(raised.tobytes()).decode()
    broken["sample_stats"].attrs["pymc_regen_state"] = json.dumps(state)
    with pytest.raises(AssertionError, match="wrong stationary law"):
        check_trace(rg.extend(broken, 3000, model=model, **QUIET), rings_exact())
