"""Files of format 1, written by another process and perhaps another generation of PyMC."""

import shutil

import arviz as az
import numpy as np
import pytest

import pymc_regen as rg
from tests.data import make
from tests.sampling.toy import check_law, flags


@pytest.fixture(scope="module")
def stored():
    return az.from_netcdf(make.TRACE)


def test_the_stored_trace_is_read_and_extended(stored, model):
    assert stored["sample_stats"].attrs["pymc_regen_format"] == 1
    assert (rg.summary(stored)["tours"] == 120).all()
    longer = rg.extend(stored, tours=2000, model=model, cores=1, quiet=True)
    assert flags(longer).sum() == 2120
    check_law(longer)


def test_the_stored_checkpoint_resumes_with_no_new_work(stored, model, tmp_path):
    copy = shutil.copytree(make.CHECKPOINT, tmp_path / "checkpoint")
    before = {file: file.stat().st_mtime_ns for file in copy.iterdir()}
    resumed = make.sample(model, copy)
    assert {file: file.stat().st_mtime_ns for file in copy.iterdir()} == before
    np.testing.assert_array_equal(resumed["posterior"]["x"], stored["posterior"]["x"])
    np.testing.assert_array_equal(flags(resumed), flags(stored))
