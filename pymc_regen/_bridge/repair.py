"""Undo damage that PyMC does to its own models."""

import pymc as pm


def repaired(model: pm.Model) -> pm.Model:
    """The same model, with each observed variable listed once.

    PyMC 5's ``sample_posterior_predictive`` appends them to ``model.observed_RVs`` again, after
    which ``model.logp(sum=False)`` gives None for some terms.
    """
    observed = model.observed_RVs
    distinct = list(dict.fromkeys(observed))
    if len(distinct) < len(observed):
        list.__setitem__(observed, slice(None), distinct)  # PyMC's list class forbids assignment
    return model
