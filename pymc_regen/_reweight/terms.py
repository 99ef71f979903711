"""Which terms of a density power-scaling counts as the prior, and which as the likelihood."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

from pymc_regen._bridge.hierarchy import top_level_priors
from pymc_regen._bridge.joint_density import JointDensity
from pymc_regen._display import listing
from pymc_regen._problems import Problem, problem

Side: TypeAlias = Literal["prior", "likelihood"]
Names: TypeAlias = str | Sequence[str] | None

_SIDES: tuple[Side, Side] = ("prior", "likelihood")


def choose_terms(
    density: JointDensity,
    prior: Names,
    likelihood: Names,
    potentials: Side | Mapping[str, Side] | None,
) -> tuple[dict[Side, list[str]], list[Problem]]:
    """The names of each side's terms, for the sides that have any, and what was left out."""
    if isinstance(potentials, str):
        potentials = dict.fromkeys(density.potentials, potentials)
    sides = dict(potentials or {})
    if wrong := [n for n in sides if n not in density.potentials or sides[n] not in _SIDES]:
        raise ValueError(
            f"potentials must assign the model's Potentials, {density.potentials}, to 'prior' or "
            f"'likelihood'. Check {listing(wrong)}."
        )
    terms, known = {}, list(density.term_graphs)
    defaults = top_level_priors(density.model), density.likelihoods
    for side, given, default in zip(_SIDES, (prior, likelihood), defaults, strict=True):
        names = default if given is None else [given] if isinstance(given, str) else list(given)
        if unknown := [name for name in names if name not in known]:
            raise KeyError(f"No term {listing(unknown)}: the model has {listing(known, 12)}.")
        if names := list(dict.fromkeys(names + [n for n in sides if sides[n] == side])):
            terms[side] = names
    if not terms:
        raise ValueError("No term is chosen to be scaled.")
    scaled = {name for names in terms.values() for name in names}
    left = [name for name in density.potentials if name not in scaled]
    if not left or sides or (prior is not None and likelihood is not None):
        return terms, []
    cause = f"The Potential {listing(left)} is scaled with neither side"
    remedy = "pass potentials='prior' or 'likelihood', or a dict"
    return terms, [problem("unscaled_potential", left, cause, remedy)]
