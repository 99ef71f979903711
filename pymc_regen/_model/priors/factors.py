"""A model's total prior mass, as a product of factors that are found separately.

The normalised model is the written one divided by that single number, so it has the posterior that
was sampled. Where a cut prior has random parents, it is their joint prior that is cut.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from pytensor.graph import Variable

from pymc_regen._model.priors import families, integrals
from pymc_regen._model.priors.flaws import FEWEST_PROBES, Flaw, Inspector
from pymc_regen._model.priors.integrals import Integral
from pymc_regen._model.priors.prior import Prior
from pymc_regen._model.priors.space import Space


@dataclass(frozen=True, eq=False)
class Factor:
    """The mass of some flawed variables, whose ``causes`` are by name, with their ancestors.

    ``prepare`` does the costly part. It is ``exact`` if the result has no error, and ``members``
    are the priors on which it depends.
    """

    causes: dict[str, str]
    members: Sequence[Prior]
    prepare: Callable[[np.random.Generator], Integral]
    exact: bool = False

    @property
    def graphs(self) -> list[Variable]:
        """All that the mass may depend on."""
        return [graph for prior in self.members for graph in prior.formulas]

    def cancels(self, other: "Factor") -> bool:
        """Whether another model's factor is the integral of the very same function."""
        if self.causes != other.causes:
            return False
        if self.exact and other.exact:
            rng = np.random.default_rng(0)
            return self.prepare(rng)().value == other.prepare(rng)().value
        if any(prior.name not in prior.graphs.inputs for prior in [*self.members, *other.members]):
            return False  # A likelihood is no part of any integral.
        ours, theirs = Space(self.members), Space(other.members)
        shapes = [dict(zip(s.layout.names, s.layout.shapes, strict=True)) for s in (ours, theirs)]
        if shapes[0] != shapes[1]:
            return False
        probes = ours.probes(30.0)
        _, logp = ours.evaluate(probes)
        _, other_logp = theirs.evaluate(theirs.layout.ravel(ours.layout.unravel(probes)))
        enough = np.isfinite(logp).sum() >= FEWEST_PROBES
        return bool(enough and np.allclose(logp, other_logp, rtol=1e-11, atol=1e-11))


def find_factors(inspector: Inspector) -> list[Factor]:
    """The factors that may differ from one."""
    observed = inspector.graphs.model.observed_RVs
    factors = [factor for rv in observed if (factor := _of_observations(inspector, rv))]
    entangled: dict[str, Flaw] = {}
    groups: list[set[str]] = []
    for name, prior in reversed(inspector.priors.items()):
        if (flaw := inspector.flaw(prior)) is None:
            continue
        if not any(name in group for group in groups) and (
            factor := _exact(inspector, prior, flaw) or _separable(inspector, prior, flaw)
        ):
            factors.append(factor)
            continue
        entangled[name] = flaw
        group = {name, *(other.name for other in inspector.ancestry(prior))}
        touching = [other for other in groups if other & group]
        groups = [other for other in groups if other not in touching] + [group.union(*touching)]
    factors += [_together(inspector, group, entangled) for group in groups]
    return factors[::-1]


def _exact(inspector: Inspector, prior: Prior, flaw: Flaw) -> Factor | None:
    """The factor of a variable whose mass has a formula, and owes nothing to its parents."""
    if flaw.closed_form is None or not inspector.is_constant(prior, flaw.closed_form):
        return None
    formula = integrals.by_formula(flaw.closed_form, inspector.graphs.start)
    members = [*inspector.ancestry(prior), prior]
    return Factor({prior.name: flaw.cause}, members, lambda rng: formula, exact=True)


def _separable(inspector: Inspector, prior: Prior, flaw: Flaw) -> Factor | None:
    """The factor of a variable with independent elements and no parents."""
    if (
        prior.parents
        or prior.name in inspector.improper
        or not (prior.unordered or prior).elementwise
    ):
        return None
    integrate = partial(integrals.by_quadrature, prior, inspector.settings)
    return Factor({prior.name: flaw.cause}, [prior], lambda rng: integrate())


def _together(inspector: Inspector, group: set[str], flaws: dict[str, Flaw]) -> Factor:
    members = [prior for name, prior in inspector.priors.items() if name in group]
    flaws = {prior.name: flaws[prior.name] for prior in members if prior.name in flaws}
    causes = {name: flaw.cause for name, flaw in flaws.items()}
    parents = {name for prior in members for name in prior.parents}
    closed = {n: f.closed_form for n, f in flaws.items() if f.closed_form and n not in parents}
    rest = [prior for prior in members if prior.name not in closed]
    if not rest and len(members) == 1 and not inspector.improper.keys() & group:
        rest, closed = members, {}  # The formula has failed, far out in a tail.
    if not rest or any(prior.name in inspector.improper for prior in rest):
        return Factor(causes, members, lambda rng: integrals.unknown)
    drawable = all(flaw.only_cut for flaw in flaws.values())
    whole = [
        p.name
        for p in rest
        if p.name not in flaws or (p.unordered and not inspector.flaw(p.unordered))
    ]
    simulate = partial(
        integrals.by_simulation, rest, whole, list(closed.values()), drawable, inspector.settings
    )
    return Factor(causes, members, simulate)


def _of_observations(inspector: Inspector, rv: Variable) -> Factor | None:
    """A likelihood lacks the same constant as a prior of its family."""
    observed = Prior(inspector.graphs, rv, ())
    if not families.doubtful_family(rv) or not (flaw := inspector.constant_flaw(observed)):
        return None
    # A "constant" that changes with the parameters has changed the posterior, which nothing undoes.
    members = [*inspector.ancestry(observed), observed]
    hopeless = Factor({rv.name: flaw.cause}, members, lambda rng: integrals.unknown)
    return _exact(inspector, observed, flaw) or hopeless
