"""A copy of a Bambi model with other priors, or without some rows."""

from collections.abc import Mapping
from copy import deepcopy

from pymc_regen._display import unknown_name
from pymc_regen._model.edits.by_name import dropped_again
from pymc_regen._model.edits.dropping import earlier_drops
from pymc_regen._model.models import ModelLike, bambi_parameters, pymc_model


def edited_bambi(spec: ModelLike, changes: Mapping[str, object]) -> ModelLike:
    """Rows that were dropped stay so. They still count in the default priors, and in the point at
    which the intercept has its own."""
    import bambi

    if wrong := [
        n for n, c in changes.items() if not isinstance(c, bambi.Prior | dict | int | float)
    ]:
        raise TypeError(
            f"For a Bambi model, the change to {wrong[0]!r} must be a bambi.Prior. For another "
            "family, formula or data set, pass a second bambi.Model."
        )
    copy = _copied(spec)
    if changes:
        copy.set_priors(_by_component(spec, changes))
    copy.build()
    if spec.built:
        copy.backend.model = dropped_again(pymc_model(copy), earlier_drops(pymc_model(spec)))
    return copy


def _copied(spec: ModelLike) -> ModelLike:
    """Priors are copied. The data and their design, which holds the user's namespace, are not."""
    shared = [spec.data]
    response = vars(spec).get("_response_component") or spec.response_component
    for part in [*bambi_parameters(spec)[0].values(), response]:
        terms = getattr(part, "terms", {}).values()
        shared += [getattr(part, "design", None), getattr(part, "response", None)]
        shared += [getattr(term, "term", None) for term in [*terms, getattr(part, "term", None)]]
    return deepcopy(spec, {id(value): value for value in shared} | {id(spec.backend): None})


def _by_component(spec: ModelLike, changes: Mapping[str, object]) -> dict[str, object]:
    """Priors as ``set_priors`` takes them, which would pass over a misspelt name."""
    from bambi.utils import get_aliased_name

    parent, (parts, constants) = spec.family.likelihood.parent, bambi_parameters(spec)
    places: dict[str, tuple[str, str | None]] = {}
    for name, part in constants.items():
        places[name] = places[part.alias or name] = name, None
    for owner, part in parts.items():
        for name, term in part.terms.items():
            places[get_aliased_name(term)] = places[f"{owner}_{name}"] = owner, name
    places |= {name: (parent, name) for name in parts[parent].terms}

    flat = {name: prior for name, prior in changes.items() if name not in parts}
    for owner in parts.keys() & changes.keys():
        nested = changes[owner]
        if not isinstance(nested, dict):
            raise TypeError(f"{owner} has terms of its own, so it takes a dict of their priors.")
        flat |= {f"{owner}_{name}": prior for name, prior in nested.items()}
    priors: dict[str, object] = {}
    nests: dict[str, dict[str, object]] = {}
    for name, prior in flat.items():
        if name not in places:
            raise ValueError(unknown_name(name, list(places), "term"))
        owner, term = places[name]
        if term is None or len(parts) == 1:
            priors[term or owner] = prior
        else:
            nests.setdefault(owner, {})[term] = prior
    return priors | nests
