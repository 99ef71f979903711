"""A map that moves only a few coordinates, given the others.

Dropping a group frees its own effects and barely touches the rest. Both conditional laws of those
effects are taken to be normal, and are read off one regression of each score. Since the other
coordinates stay as they are, the Jacobian is triangular however the laws depend on them.
"""

from typing import NamedTuple

import numpy as np

from pymc_regen._types import Array

_MOST_MOVED, _MOST_GIVEN = 12, 30
#: A coordinate is moved if the change in its score is this large beside the score itself, and the
#: regression leaves no more than this share of the score's variance.
_STRONG, _UNEXPLAINED = 0.3, 0.2
#: Weights cannot make up for leaving a coordinate in place whose change is this large.
_ESSENTIAL = 0.6
_LEAST_PRECISION = 1e-4


class _Conditional(NamedTuple):
    """Its score at zero is ``pull @ given``, and its log scales are ``stretch @ given``.

    ``root`` is the symmetric square root of its covariance where those are zero.
    """

    pull: Array
    stretch: Array
    root: Array

    def at(self, given: Array) -> tuple[Array, Array]:
        """The means and the log scales, for each row."""
        log_scales = np.clip(given[:, 1:] @ self.stretch.T, -1, 1)
        scales = np.exp(log_scales)
        return (given @ self.pull.T * scales) @ self.root @ self.root * scales, log_scales


class LocalMap(NamedTuple):
    """``places`` are the coordinates that it reads, of which it moves the first ``size``."""

    places: Array
    size: int
    centre: Array
    spread: Array
    base: _Conditional
    target: _Conditional

    def __call__(self, x: Array) -> tuple[Array, Array]:
        places, images = self.places, x.copy()
        own, given = _split((x[:, places] - self.centre) / self.spread, self.size)
        (mean, log_scales), (new_mean, new_log_scales) = self.base.at(given), self.target.at(given)
        linear = np.linalg.solve(self.base.root, self.target.root)
        own = new_mean + ((own - mean) * np.exp(-log_scales)) @ linear * np.exp(new_log_scales)
        images[:, places[: self.size]] = self.centre[: self.size] + self.spread[: self.size] * own
        return images, (new_log_scales - log_scales).sum(axis=1) + np.linalg.slogdet(linear)[1]

    def inverse(self, images: Array) -> tuple[Array, Array]:
        x, log_jacobian = self._replace(base=self.target, target=self.base)(images)
        return x, -log_jacobian


def fit_local_map(x: Array, scores: Array, changes: Array, likely: Array) -> LocalMap | None:
    """None if the change is not local. Each row is a draw, with the base's score and its change.

    The laws may depend on what the change does, and on the ``likely`` coordinates.
    """
    with np.errstate(all="ignore"):
        strength = np.sqrt(np.sum(changes**2, axis=0) / np.sum(scores**2, axis=0))
    if not np.isfinite(strength).all():
        return None
    moved = np.flatnonzero(strength > _STRONG)
    touched = np.argsort(-strength, kind="stable")[: np.count_nonzero(strength)]
    while 0 < len(moved) <= _MOST_MOVED:
        others = [at for at in dict.fromkeys([*touched, *likely]) if at not in moved]
        places = np.array([*moved, *others[: min(_MOST_GIVEN, len(x) // 8)]])
        centre, spread = x[:, places].mean(axis=0), x[:, places].std(axis=0)
        own, given = _split((x[:, places] - centre) / spread, len(moved))
        pair = np.stack([scores[:, moved], scores[:, moved] + changes[:, moved]], axis=2)
        fits = [_regress(own, given, j, pair[:, j] * spread[j]) for j in range(len(moved))]
        if (explained := np.array([left < _UNEXPLAINED for _, left in fits])).all():
            slopes = np.array([coefficients for coefficients, _ in fits])
            base, target = (_conditional(slopes[..., side]) for side in range(2))
            if base is None or target is None:
                return None
            return LocalMap(places, len(moved), centre, spread, base, target)
        if (strength[moved[~explained]] > _ESSENTIAL).any():
            return None
        moved = moved[explained]
    return None


def _split(standard: Array, count: int) -> tuple[Array, Array]:
    """The moved coordinates, and the others after a column of ones."""
    return standard[:, :count], np.column_stack([np.ones(len(standard)), standard[:, count:]])


def _regress(own: Array, given: Array, j: int, scores: Array) -> tuple[Array, float]:
    """Both scores on the coordinates, and on the products of the j-th with the given ones."""
    features = np.hstack([own, given, own[:, j, None] * given[:, 1:]])
    gram = features.T @ features
    coefficients = np.linalg.solve(gram + 1e-8 * np.eye(len(gram)), features.T @ scores)
    left = np.var(scores[:, 0] - features @ coefficients[:, 0]) / np.var(scores[:, 0])
    return coefficients, float(left)


def _conditional(slopes: Array) -> _Conditional | None:
    count, given = len(slopes), (slopes.shape[1] - len(slopes) + 1) // 2
    own, pull, products = np.split(slopes, [count, count + given], axis=1)
    precision = -(own + own.T) / 2
    values, vectors = np.linalg.eigh(precision)
    if not values.min() > _LEAST_PRECISION:
        return None
    stretch = products / (2 * np.diag(precision)[:, None])
    return _Conditional(pull, stretch, vectors * values**-0.5 @ vectors.T)
