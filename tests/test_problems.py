import copy
import json
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pytest

import pymc_regen as rg
from pymc_regen._problems import from_json, located, problem, to_json, with_remedy
from pymc_regen._trace.upgrade import current_attrs
from tests.synthetic import saved_and_loaded, sticky_trace

ROOT = Path(__file__).parent.parent
FOUND = problem("heavy_tails", ["a", "b: c"], "Tails of a and b: c", "use quantiles")


@pytest.mark.parametrize(
    "through",
    [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p)), lambda p: from_json(to_json([p]))[0]],
)
def test_a_problem_is_text_that_keeps_its_parts(through):
    kept = through(FOUND)
    assert kept == "Tails of a and b: c: use quantiles."
    assert (kept.kind, kept.subject, kept.remedy) == ("heavy_tails", "a, b: c", "use quantiles")


def test_a_problem_can_be_placed_and_given_another_remedy():
    [placed] = located("Run 1", [FOUND])
    assert (placed, placed.kind) == (f"Run 1: {FOUND}", FOUND.kind)
    assert with_remedy(placed, "wait") == "Run 1: Tails of a and b: c: wait."


def test_warnings_can_be_filtered_and_taken_apart(tmp_path):
    trace = sticky_trace()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", rg.RegenWarning)
        result = rg.reweight(trace, lambda p: 3 * p["x"])
    with pytest.warns(rg.RegenWarning) as caught:
        rg.mcse(saved_and_loaded(result, "netcdf", tmp_path))
    warning = pickle.loads(pickle.dumps(caught[0].message))
    assert isinstance(warning, UserWarning)
    assert caught[0].filename == __file__
    assert str(warning).splitlines() == warning.problems
    assert warning.problems[0].kind == "heavy_weights"
    assert all(p.endswith(f": {p.remedy}.") for p in warning.problems)


def test_problems_stored_as_text_are_upgraded():
    attrs = current_attrs({"pymc_regen_format": np.int64(1), "pymc_regen_problems": '["Old."]'})
    [old] = from_json(attrs["pymc_regen_problems"])
    assert (old, old.kind) == ("Old.", "other")
    assert json.dumps(current_attrs(attrs)) == json.dumps(attrs)


def test_the_manual_lists_every_kind():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("pymc_regen/**/*.py"))
    kinds = set(re.findall(r'\bproblem\(\s*"(\w+)"', source))
    manual = (ROOT / "docs/howto/warnings.md").read_text("utf-8")
    assert len(kinds) > 20
    assert not {kind for kind in kinds if f"`{kind}`" not in manual}
