"""A program written against the released interface keeps working: only additions are allowed."""

import json

import pytest

from tests.data import interface

RELEASED = json.loads(interface.RELEASED.read_text("utf-8"))
OF_RESULTS = {name: entry for name, entry in RELEASED.items() if "()." in name}


def test_functions_and_steps_take_what_they_took():
    released = {name: entry for name, entry in RELEASED.items() if name not in OF_RESULTS}
    assert {"sample", "Atom", "GPriorGibbs.log_likelihood"} < set(released)
    assert interface.breaks(released, interface.describe_package()) == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_results_have_what_they_had():
    assert len({name.split(".")[0] for name in OF_RESULTS}) == 7
    assert interface.breaks(OF_RESULTS, interface.describe_results()) == []


def breaks(changed):
    before = interface.parameters(lambda a, b=1, *, c=2, **rest: None)
    return interface.breaks({"f": before}, {"f": interface.parameters(changed)})


@pytest.mark.parametrize(
    "changed",
    [
        lambda a, b=1, d=0, *, e=0, c=2, **rest: None,
        lambda a=0, b=1, c=2, **others: None,
    ],
)
def test_additions_are_allowed(changed):
    assert breaks(changed) == []


@pytest.mark.parametrize(
    ("changed", "reason"),
    [
        (lambda a, b=1, **rest: None, "c is gone"),
        (lambda a, b=1, *, c=2: None, "*rest is gone"),
        (lambda a, d=0, b=1, *, c=2, **rest: None, "b moved"),
        (lambda a, *, b=1, c=2, **rest: None, "b became KEYWORD_ONLY"),
        (lambda a, /, b=1, *, c=2, **rest: None, "a became POSITIONAL_ONLY"),
        (lambda a, b=1, *, c=3, **rest: None, "the default of c changed"),
        (lambda a, b, *, c=2, **rest: None, "the default of b changed"),
        (lambda a, b=1, *, c=2, d, **rest: None, "d is new and required"),
    ],
)
def test_a_changed_call_is_caught(changed, reason):
    assert breaks(changed) == [f"f: {reason}"]


def test_a_lost_or_changed_member_is_caught():
    found = interface.breaks({"r.se": None, "r.table": None}, {"r.table": {}})
    assert found == ["r.se is gone", "r.table changed between attribute and method"]
