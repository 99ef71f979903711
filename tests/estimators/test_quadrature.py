import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pymc_regen._estimators import quadrature


def log_ordered(log_densities, hint=0.0):
    def at(nodes):
        return log_densities(nodes[..., None])

    with np.errstate(all="ignore"):
        nodes = quadrature.halved(quadrature.choose_nodes(at, np.array([[hint]]), 2048))
        value, error = quadrature.log_integrals(nodes, at(nodes))
    return value.item(), abs(error.item())


@settings(max_examples=6)
@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=12))
def test_exponential_races(rates):
    rates = np.array(rates)
    exact = np.log(rates / np.cumsum(rates[::-1])[::-1]).sum()
    value, error = log_ordered(lambda u: np.log(rates) + u - rates * np.exp(u))
    assert abs(value - exact) < error + 1e-7 < 2e-3


@pytest.mark.parametrize("law", [stats.norm(1000, 0.01), stats.cauchy(0, 50), stats.uniform(2, 3)])
@pytest.mark.parametrize("length", [1, 3, 20])
def test_one_order_of_many(law, length):
    value, error = log_ordered(lambda x: law.logpdf(x + np.zeros(length)), hint=3.0)
    assert abs(value + math.lgamma(length + 1)) < error + 1e-6 < 5e-3


def test_an_order_that_the_densities_all_but_rule_out():
    value, error = log_ordered(lambda x: stats.norm.logpdf(x, [20, -20]))
    assert abs(value - special.log_ndtr(-40 / np.sqrt(2))) < error < 0.01
