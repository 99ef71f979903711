"""A mixture of smooth one-to-one maps, each from a spherical normal or t to part of a posterior.

A base point z is stretched along a few orthonormal directions, scaled and shifted. Skewed
coordinates are *bent* by the inverse of Yeo and Johnson's (2000) transformation, which can give
the exponential tail that the logarithm of a scale has. Other coordinates are then *sheared*:
given earlier ones, a child y becomes normal with

    precision = a + b t²,    precision · mean = Σ t^q (c_q + d_q · parent),  q = 0, 1, 2,

where t = exp(γ · driver). That is the conditional law of a group effect given its scale and
its mean, centred or not, and of a random walk's state given the one before.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from scipy.special import gammaln

from pymc_regen._jit import inner, kernel
from pymc_regen._types import Array

CHILD, DRIVER, PARENT = range(3)  # columns of ``links``; a parent of -1 is none
_LARGEST_EXPONENT = 40.0


class Mixture(NamedTuple):
    """Every array has one row a component. Ragged ones are padded, and have a count."""

    log_share: Array
    dof: Array  # infinite for a normal base
    log_constant: Array  # of the base density and the linear part of the map
    origin: Array
    shift: Array
    scale: Array
    rank: Array
    directions: Array
    stretch: Array
    n_bent: Array
    bent: Array  # coordinates that are no one's children
    bend: Array  # centre, width, power
    n_links: Array
    links: Array  # in the order in which the children are generated
    shear: Array  # γ, a, b, c_0, c_1, c_2, d_0, d_1, d_2


def as_mixture(arrays: Sequence[Array]) -> Mixture:
    """Give the arrays the one layout that the kernels are compiled for."""
    whole = ("rank", "n_bent", "bent", "n_links", "links")
    return Mixture(
        *(
            np.array(array, dtype=np.int64 if name in whole else np.float64, order="C")
            for name, array in zip(Mixture._fields, arrays, strict=True)
        )
    )


def component(
    origin: Array,
    *,
    shift: Array | None = None,
    scale: Array | None = None,
    directions: Array | None = None,
    stretch: Array | None = None,
    bent: Array | None = None,
    bend: Array | None = None,
    links: Array | None = None,
    shear: Array | None = None,
    dof: float = math.inf,
) -> Mixture:
    """A mixture of one map. The parts left out do nothing."""
    size = len(origin)
    scale = np.ones(size) if scale is None else scale
    if directions is None or stretch is None:
        directions, stretch = np.empty((0, size)), np.empty(0)
    if bent is None or bend is None:
        bent, bend = np.empty(0), np.empty((0, 3))
    if links is None or shear is None:
        links, shear = np.empty((0, 3)), np.empty((0, 9))
    constant = base_log_constant(dof, size) - np.log(scale).sum() - np.log(stretch).sum()
    shift = np.zeros(size) if shift is None else shift
    linear = (origin, shift, scale, len(stretch), directions, stretch)
    parts = (0.0, dof, constant, *linear, len(bent), bent, bend, len(links), links, shear)
    return as_mixture([np.asarray(part)[None] for part in parts])


def combine(components: Sequence[Mixture], log_shares: Array) -> Mixture:
    """One mixture from mixtures of one map each."""
    fields = []
    for arrays in zip(*components, strict=True):
        padded = np.zeros((len(arrays), *np.max([a.shape for a in arrays], axis=0)[1:]))
        for row, array in enumerate(arrays):
            padded[row, ...][tuple(slice(n) for n in array.shape[1:])] = array[0]
        fields.append(padded)
    return as_mixture([log_shares - np.logaddexp.reduce(log_shares), *fields[1:]])


def base_log_constant(dof: float, size: int) -> float:
    if math.isinf(dof):
        return -size / 2 * math.log(2 * math.pi)
    return gammaln((dof + size) / 2) - gammaln(dof / 2) - size / 2 * math.log(dof * math.pi)


@register_jitable
def base_log_shape(squared_radius: Any, dof: float, size: int) -> Any:
    if math.isinf(dof):
        return -0.5 * squared_radius
    return -0.5 * (dof + size) * np.log1p(squared_radius / dof)


@inner
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@inner
def driver_level(exponent: float) -> float:
    """t, held constant far out so that nothing overflows."""
    return math.exp(min(max(exponent, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))


@inner
def conditional(row: Array, t: float, parent: float) -> tuple[float, float]:
    """A child's precision and mean, from its row of ``shear``."""
    precision = row[1] + row[2] * t * t
    natural = row[3] + t * (row[4] + t * row[5]) + parent * (row[6] + t * (row[7] + t * row[8]))
    return precision, natural / precision


@inner
def _stretch(mixture: Mixture, c: int, vector: Array, inverse: bool) -> None:
    for i in range(mixture.rank[c]):
        direction, factor = mixture.directions[c, i], mixture.stretch[c, i]
        change = ((1 / factor if inverse else factor) - 1) * dot(direction, vector)
        for j in range(len(vector)):
            vector[j] += change * direction[j]


@inner
def _side(row: Array, y: float) -> tuple[float, float, float]:
    """Which side of a bend's centre y is on, how many widths out, and the power on that side."""
    if y < row[0]:
        return -1.0, (row[0] - y) / row[1], 2 - row[2]
    return 1.0, (y - row[0]) / row[1], row[2]


@inner
def bend_one(row: Array, y: float, inverse: bool) -> tuple[float, float]:
    """Bend y, or undo that. Returns the log Jacobian of the forward map too."""
    sign, distance, power = _side(row, y)
    if inverse:
        log_outer = math.log1p(distance)
        distance = math.expm1(power * log_outer) / power
    else:
        log_outer = math.log1p(power * distance) / power
        distance = math.expm1(log_outer)
    return row[0] + sign * row[1] * distance, (1 - power) * log_outer


@inner
def _bend(mixture: Mixture, c: int, y: Array, inverse: bool) -> float:
    total = 0.0
    for k in range(mixture.n_bent[c]):
        j = mixture.bent[c, k]
        y[j], log_jacobian = bend_one(mixture.bend[c, k], y[j], inverse)
        total += log_jacobian
    return total


@inner
def _shear(mixture: Mixture, c: int, y: Array, inverse: bool) -> float:
    """Shear y in place, or undo that. Returns the log Jacobian of the forward map."""
    count = mixture.n_links[c]
    exponent, t, product, total = 0.0, 1.0, 1.0, 0.0
    for step in range(count):
        k = count - 1 - step if inverse else step
        link, row = mixture.links[c, k], mixture.shear[c, k]
        if row[0] * y[link[DRIVER]] != exponent:  # siblings share their driver
            exponent = row[0] * y[link[DRIVER]]
            t = driver_level(exponent)
        precision, mean = conditional(row, t, y[link[PARENT]] if link[PARENT] >= 0 else 0.0)
        root, child = math.sqrt(precision), link[CHILD]
        y[child] = (y[child] - mean) * root if inverse else mean + y[child] / root
        product *= root
        if not 1e-100 < product < 1e100:  # one logarithm serves many children
            total, product = total + math.log(product), 1.0
    return -total - math.log(product)


@inner
def from_base(mixture: Mixture, c: int, z: Array, x: Array) -> float:
    """Write component c's image of z into x. Returns the varying part of the log Jacobian."""
    for j in range(len(z)):
        x[j] = z[j]
    _stretch(mixture, c, x, False)
    for j in range(len(z)):
        x[j] = mixture.shift[c, j] + mixture.scale[c, j] * x[j]
    log_jacobian = _bend(mixture, c, x, False)
    log_jacobian += _shear(mixture, c, x, False)
    for j in range(len(z)):
        x[j] += mixture.origin[c, j]
    return log_jacobian


@inner
def to_base(mixture: Mixture, c: int, x: Array, z: Array) -> float:
    """The inverse of ``from_base``, which returns the same number."""
    for j in range(len(z)):
        z[j] = x[j] - mixture.origin[c, j]
    log_jacobian = _shear(mixture, c, z, True)
    log_jacobian += _bend(mixture, c, z, True)
    for j in range(len(z)):
        z[j] = (z[j] - mixture.shift[c, j]) / mixture.scale[c, j]
    _stretch(mixture, c, z, True)
    return log_jacobian


@inner
def pull_back(mixture: Mixture, c: int, x: Array, gradient: Array) -> None:
    """Turn the gradient of a log density at x, in place, into that of its image in the base."""
    origin = mixture.origin[c]
    exponent, t = 0.0, 1.0
    for k in range(mixture.n_links[c] - 1, -1, -1):
        link, row = mixture.links[c, k], mixture.shear[c, k]
        child, driver, parent = link[CHILD], link[DRIVER], link[PARENT]
        if row[0] * (x[driver] - origin[driver]) != exponent:
            exponent = row[0] * (x[driver] - origin[driver])
            t = driver_level(exponent)
        above = x[parent] - origin[parent] if parent >= 0 else 0.0
        precision, mean = conditional(row, t, above)
        pull = gradient[child] / precision
        if parent >= 0:
            gradient[parent] += pull * (row[6] + t * (row[7] + t * row[8]))
        if abs(exponent) < _LARGEST_EXPONENT:
            natural = row[4] + 2 * t * row[5] + above * (row[7] + 2 * t * row[8])
            spread = row[2] * t * (pull * (mean + x[child] - origin[child]) + 1 / precision)
            gradient[driver] += row[0] * t * (pull * natural - spread)
        gradient[child] /= math.sqrt(precision)
    for k in range(mixture.n_bent[c]):
        j, row = mixture.bent[c, k], mixture.bend[c, k]
        sign, distance, power = _side(row, x[j] - origin[j])
        gradient[j] += sign * (1 - power) / (row[1] * (1 + distance))
        gradient[j] *= (1 + distance) ** (1 - power)
    for j in range(len(x)):
        gradient[j] *= mixture.scale[c, j]
    _stretch(mixture, c, gradient, False)


@inner
def log_term(mixture: Mixture, c: int, z: Array, log_jacobian: float) -> float:
    """Log of component c's share times its density, at the image of z."""
    shape = base_log_shape(dot(z, z), mixture.dof[c], len(z))
    return mixture.log_share[c] + mixture.log_constant[c] + shape - log_jacobian


@inner
def draw_base(dof: float, rng: np.random.Generator, z: Array) -> None:
    radius = 1.0 if math.isinf(dof) else math.sqrt(dof / 2 / rng.standard_gamma(dof / 2))
    for j in range(len(z)):
        z[j] = radius * rng.standard_normal()


@kernel
def draw_rows(
    mixture: Mixture, labels: Array, rng: np.random.Generator, z: Array, x: Array
) -> None:
    """Fill each row of x with a draw from the component that its label names."""
    for i in range(len(labels)):
        draw_base(mixture.dof[labels[i]], rng, z)
        from_base(mixture, labels[i], z, x[i])


@kernel
def _rows_to_base(mixture: Mixture, c: int, x: Array, z: Array, terms: Array, grads: Array) -> None:
    for i in range(len(x)):
        terms[i] = log_term(mixture, c, z[i], to_base(mixture, c, x[i], z[i]))
    for i in range(len(grads)):
        pull_back(mixture, c, x[i], grads[i])


def rows_to_base(
    mixture: Mixture, c: int, x: Array, grads: Array | None = None
) -> tuple[Array, Array, Array | None]:
    """Base points, ``log_term`` and, if given, pulled-back gradients of the rows of x."""
    x = np.require(x, float, ["C", "W"])
    z, terms = np.empty_like(x), np.empty(len(x))
    pulled = np.array(x[:0] if grads is None else grads, dtype=float, order="C")
    _rows_to_base(mixture, c, x, z, terms, pulled)
    return z, terms, None if grads is None else pulled
