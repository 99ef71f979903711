"""The public interface as plain data, and the ways in which one can break another."""

import inspect
from functools import cached_property

import pandas as pd

import pymc_regen as rg
from tests.data import DATA, GRID, models

RELEASED = DATA / "interface-0.1.0.json"
WITH_WHAT_IF = DATA / "interface-16324a8.json"
_VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def parameters(function):
    """``{name: "KIND"}``, or ``"KIND=default"``, in order."""
    return {
        p.name: p.kind.name + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    }


def members(name, cls, attributes=()):
    """What the package itself gives a class: parameters for methods, None for attributes."""
    own = [base for base in cls.__mro__ if base.__module__.startswith(rg.__name__)]
    found = {}
    for member in sorted({*attributes, *(member for base in own for member in vars(base))}):
        if not member.startswith("_") or member == "_repr_html_":
            value = getattr(cls, member, None)
            method = inspect.isroutine(value) and not isinstance(value, cached_property)
            found[f"{name}.{member}"] = parameters(value) if method else None
    return found


def describe_package():
    found = {}
    for name in rg.__all__:
        value = getattr(rg, name)
        if inspect.isclass(value):
            found |= {name: parameters(value.__init__)} | members(name, value)
        else:
            found[name] = parameters(value) if callable(value) else None
    return found


def describe_results():
    """The result classes, which users meet as what these calls return."""
    model = models.line()
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    trace = rg.sample(model=model, **options)
    skeleton = rg.sample_skeleton(model, {"scale": [0.8, 2.0]}, draws=300, **options)
    results = {
        "diagnose()": rg.diagnose(trace),
        "expectation()": rg.expectation(trace, lambda draws: draws["beta"]),
        "bayes_factor()": rg.bayes_factor(trace, models.line(scale=0.75), model=model),
        "log_marginal_likelihood()": rg.log_marginal_likelihood(trace, model=model, random_seed=1),
        "power_scale()": rg.power_scale(trace, model=model),
        "sample_skeleton()": skeleton,
        "empirical_bayes()": rg.empirical_bayes(skeleton, GRID, progressbar=False),
    }
    found = {}
    for name, result in results.items():
        found |= members(name, type(result), dir(result))
    return found


def describe_answers():
    """What the functions that came with ``what_if`` return: members, columns and attributes."""
    model = models.line()
    options = {"model": model, "random_seed": 1, "progressbar": False}
    trace = rg.sample(chains=2, cores=1, **options)
    result = rg.what_if(trace, {"scale": 0.9}, **options)
    options["cores"] = 1
    claim, questions = "beta[slope] > 0", {"narrower": {"scale": 0.9}}
    report = rg.robustness(trace, claims=claim, questions=questions, defaults=False, **options)
    tipping = rg.tipping_point(trace, lambda scale: {"scale": scale}, (0.5, 1), claim, **options)
    elpd = rg.loo(trace, **options)
    names = {
        "what_if().attrs": {"route", "reason"} & set(result.attrs),
        "summary()": rg.summary(result),
        "shift()": rg.shift(result),
        "influence()": rg.influence(trace, **options).reset_index(),
        # The other members are ArviZ's, and differ between its generations.
        "loo()": {"mcse", "route", "problems"} & set(dir(elpd)),
        "robustness().settings": report.settings._fields,
    }
    found = {}
    for call, value in ("robustness()", report), ("tipping_point()", tipping):
        found |= members(call, type(value), dir(value))
        tables = {name: v for name, v in vars(value).items() if isinstance(v, pd.DataFrame)}
        names |= {f"{call}.{name}": {*t, *t.index.names} - {None} for name, t in tables.items()}
    return found | {f"{owner}.{name}": None for owner, own in names.items() for name in sorted(own)}


# Where None lets warm-up stop early, every call works as before, and a number keeps its meaning.
_OWN_CHOICE = ("tune", "None")


def breaks(released, now):
    """Each way in which a program written against ``released`` could fail with ``now``."""
    found = []
    for name, old in released.items():
        if name not in now:
            found.append(f"{name} is gone")
        elif (old is None) != (now[name] is None):
            found.append(f"{name} changed between attribute and method")
        elif old is not None:
            found += [f"{name}: {text}" for text in _call_breaks(old, now[name])]
    return found


def _call_breaks(old, new):
    for place, (name, before) in enumerate(old.items()):
        kind, _, default = before.partition("=")
        new_kind, _, new_default = new.get(name, "").partition("=")
        if kind in _VARIADIC:
            if kind not in new.values():
                yield f"*{name} is gone"
        elif name not in new:
            yield f"{name} is gone"
        elif new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} became {new_kind}"
        elif kind != "KEYWORD_ONLY" and list(new).index(name) != place:
            yield f"{name} moved"
        elif default and new_default != default and (name, new_default) != _OWN_CHOICE:
            yield f"the default of {name} changed"
    for name, after in new.items():
        if name not in old and "=" not in after and after not in _VARIADIC:
            yield f"{name} is new and required"
