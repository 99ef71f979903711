"""Each layer, and all of them together, is a bijection with the Jacobian that it claims."""

import numpy as np
import pytest
from scipy import stats

from pymc_regen._transport.fitted import FittedDensity
from pymc_regen._transport.layers.bend import Bend
from pymc_regen._transport.layers.shear import Shear
from pymc_regen._transport.layers.whitening import Whitening
from pymc_regen._transport.storage import pack, unpack
from pymc_regen._transport.transport import LAYER_KINDS, combine, component, draw_rows, rows_to_base

ORIGIN = np.array([0.5, -1.0, 2.0])
LAYERS = [
    Whitening.of([0.1, 0.2, -0.3], [2.0, 0.5, 1.5], [[0.6, 0.8, 0]], [1.3]),
    Bend.of(np.array([0, 2]), np.array([[0.2, 2.0, 1.3], [-0.1, 1.0, 0.6]])),
    Shear.of(
        np.array([[1, 0, -1], [2, 0, 1]]),
        np.array([[0.5, 0.6, 0.1, 0.1, 0.05, 0.02, 0.1, 0.2, 0.03]] * 2),
    ),
]
CASES = {type(layer).__name__: [layer] for layer in LAYERS} | {"all": LAYERS}
POINTS = np.random.default_rng(0).normal(size=(6, 3))


def test_every_kind_of_layer_has_a_case():
    assert tuple(map(type, LAYERS)) == LAYER_KINDS


@pytest.fixture(params=CASES.values(), ids=CASES)
def maps(request):
    return component(ORIGIN, *request.param)


def slopes(function, x):
    """Central differences, along a new last axis."""
    return np.stack([function(x + h) - function(x - h) for h in 1e-6 * np.eye(3)], axis=-1) / 2e-6


def test_the_inverse_undoes_the_map(maps):
    x = draw_rows(maps, np.zeros(6, np.int64), np.random.default_rng(0))
    assert np.abs(x - ORIGIN - POINTS).max() > 0.1
    np.testing.assert_allclose(rows_to_base(maps, 0, x)[0], POINTS)


def test_the_density_has_the_maps_jacobian(maps):
    z, terms, _ = rows_to_base(maps, 0, POINTS)
    jacobian = slopes(lambda x: rows_to_base(maps, 0, x)[0], POINTS)
    expected = stats.norm.logpdf(z).sum(axis=1) + np.linalg.slogdet(jacobian)[1]
    np.testing.assert_allclose(terms, expected, atol=1e-7)


def test_the_maps_own_density_is_pulled_back_to_the_base(maps):
    gradients = slopes(lambda x: rows_to_base(maps, 0, x)[1], POINTS)
    z, _, pulled = rows_to_base(maps, 0, POINTS, gradients)
    np.testing.assert_allclose(pulled, -z, atol=1e-6)


def two_components(*layers):
    parts = [component(ORIGIN, *layers), component(-ORIGIN, LAYERS[0], dof=4.0)]
    return FittedDensity(combine(parts, np.log([0.3, 0.7])), np.zeros(3, bool))


def test_the_stored_keys_are_the_released_ones():
    whole = "rank n_bent bent n_links links"
    real = "log_share dof log_constant origin shift scale directions stretch bend shear"
    kinds = {"discrete": "b"} | dict.fromkeys(whole.split(), "i") | dict.fromkeys(real.split(), "f")
    stored = pack(two_components(*LAYERS))
    assert {key: a.dtype.kind for key, a in stored.items()} == {
        f"reentry.{key}": kind for key, kind in kinds.items()
    }


def test_a_layer_that_a_file_lacks_does_nothing():
    stored = pack(two_components(*LAYERS))
    for key in ("n_links", "links", "shear"):
        del stored[f"reentry.{key}"]
    expected = two_components(*LAYERS[:2]).logpdf(POINTS)
    np.testing.assert_array_equal(unpack(stored).logpdf(POINTS), expected)


def test_half_a_layer_or_an_unknown_one_is_refused():
    stored = pack(two_components(*LAYERS))
    with pytest.raises(ValueError, match=r"reentry.twist\). Upgrade"):
        unpack(stored | {"reentry.twist": np.zeros(2)})
    del stored["reentry.links"]
    with pytest.raises(ValueError, match=r"lacks reentry\.links"):
        unpack(stored)
