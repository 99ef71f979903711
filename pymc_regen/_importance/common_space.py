"""One unconstrained space on which two models with different variables both have a density."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from pymc_regen._model.fast_density import FastDensity
from pymc_regen._model.flat_model import FlatModel
from pymc_regen._transport.between.affine import Affine
from pymc_regen._types import Array

_NEW_SPREAD = 0.5  # of a new coordinate, until the map knows better
#: A dropped coordinate is pinned near its mean, lest it go on shearing those that it used to scale.
_DROPPED_SPREAD = 0.06


def blocks(flat: FlatModel) -> dict[str, Array]:
    """Each free variable's coordinates in the model's unconstrained vector."""
    places = np.arange(flat.layout.size)
    return {n: places[part] for n, part in zip(flat.free_names, flat.layout.slices, strict=True)}


class CommonSpace:
    """The base's continuous coordinates, and then those that only the target has.

    The base gives the new ones independent heavy-tailed noise, and the target gives the dropped
    ones normal densities. Both integrate to one, so neither marginal likelihood changes. Discrete
    values are never moved: methods take them from ``positions``, the base's draws.
    """

    def __init__(
        self,
        base: FlatModel,
        target: FlatModel,
        density: FastDensity,
        positions: Array,
        values: Mapping[str, Array],
    ) -> None:
        """``density`` is the target's. ``positions`` and ``values``, the base's draws before and
        after constraining, set rough locations.
        """
        self.target, self._density = target, density
        ours, theirs = blocks(base), blocks(target)
        shared = shared_variables(base, target)
        self._continuous = np.flatnonzero(~base.layout.discrete)
        rank = np.cumsum(~base.layout.discrete) - 1
        source = np.full(target.layout.size, -1)
        for name in shared:
            source[theirs[name]] = ours[name]
        self._new = np.flatnonzero(source < 0)
        self._discrete = np.flatnonzero((source >= 0) & target.layout.discrete)
        self._discrete_source = source[self._discrete]
        self._moved = np.flatnonzero(~target.layout.discrete)
        place = rank[source]
        place[self._new] = len(self._continuous) + np.arange(len(self._new))
        self._place = place[self._moved]
        self._dof = 6.0 + 2 * len(self._new)

        self._dropped = np.setdiff1d(np.arange(len(self._continuous)), self._place)
        gone = positions[:, self._continuous[self._dropped]]
        self._dropped_mean, self._dropped_sd = (
            gone.mean(axis=0),
            _DROPPED_SPREAD * gone.std(axis=0) + 1e-300,
        )
        offset, slope = target.initial_position(), np.full(target.layout.size, _NEW_SPREAD)
        start = target.constrain(offset, target.free_names)
        given = {n: np.broadcast_to(v, (len(positions), *v.shape)) for n, v in start.items()}
        seen = target.unconstrain(given | {name: values[name] for name in shared})
        for name in shared:
            own = theirs[name]
            offset[own], slope[own] = _match(positions[:, ours[name]], seen[:, own], offset[own])
        self._offset, self._slope = offset[self._moved], slope[self._moved]

    def first_steps(self) -> tuple[Affine, ...]:
        """What every map must do: gather up the dropped coordinates."""
        size = len(self._continuous) + len(self._new)
        scale = np.where(np.isin(np.arange(size), self._dropped), _DROPPED_SPREAD, 1.0)
        step = Affine(np.zeros(size), np.zeros(size), scale, np.empty((0, size)), np.empty(0))
        return (step,) if len(self._dropped) else ()

    def join(self, positions: Array, rng: np.random.Generator) -> Array:
        """The base's draws as points of this space."""
        noise = rng.standard_t(self._dof, (len(positions), len(self._new)))
        return np.hstack([positions[:, self._continuous], noise])

    def base_logp(self, points: Array, own: Array) -> Array:
        """``own`` is the base model's log density at its part of the points."""
        dof, noise = self._dof, points[:, len(self._continuous) :]
        constant = -special.betaln(0.5, dof / 2) - np.log(dof) / 2
        return own + np.sum(constant - (dof + 1) / 2 * np.log1p(noise**2 / dof), axis=1)

    def base_gradient(self, points: Array, own: Array) -> Array:
        dof, noise = self._dof, points[:, len(self._continuous) :]
        return np.hstack([own, -(dof + 1) * noise / (dof + noise**2)])

    def target_positions(self, points: Array, positions: Array) -> Array:
        """The target's unconstrained vector at each point."""
        moved = np.empty((len(points), self.target.layout.size))
        moved[:, self._moved] = self._offset + self._slope * points[:, self._place]
        moved[:, self._discrete] = positions[:, self._discrete_source]
        return moved

    def target_logp(self, points: Array, positions: Array) -> Array:
        scores = (points[:, self._dropped] - self._dropped_mean) / self._dropped_sd
        constant = np.log(self._slope).sum() - np.log(np.sqrt(2 * np.pi) * self._dropped_sd).sum()
        own = self._density.logp(self.target_positions(points, positions))
        return own + constant - np.einsum("ij,ij->i", scores, scores) / 2

    def target_gradient(self, points: Array, positions: Array) -> Array:
        gradient = np.empty_like(points)
        own = self._density.gradient(self.target_positions(points, positions))
        gradient[:, self._place] = self._slope * own[:, self._moved]
        gone = points[:, self._dropped]
        gradient[:, self._dropped] = (self._dropped_mean - gone) / self._dropped_sd**2
        return gradient


def shared_variables(base: FlatModel, target: FlatModel) -> list[str]:
    """The free variables that have the same name, kind and shapes in both models."""

    def kinds(flat: FlatModel) -> dict[str, object]:
        parts = zip(flat.free_names, flat.layout.shapes, flat.layout.dtypes, strict=True)
        return {name: (shape, flat.shapes[name], "float" in dtype) for name, shape, dtype in parts}

    ours = kinds(base)
    return [name for name, kind in kinds(target).items() if ours.get(name) == kind]


def _match(ours: Array, theirs: Array, fallback: Array) -> tuple[Array, Array]:
    """The line from each of our coordinates to theirs, which is the identity if they are alike."""
    if np.allclose(ours, theirs, rtol=1e-6, atol=1e-6):
        return np.zeros(len(fallback)), np.ones(len(fallback))
    possible = np.isfinite(theirs).all(axis=1)
    if possible.sum() < 20:
        return fallback - ours.mean(axis=0), np.ones(len(fallback))
    slope = (theirs[possible].std(axis=0) + 1e-300) / (ours[possible].std(axis=0) + 1e-300)
    return theirs[possible].mean(axis=0) - slope * ours[possible].mean(axis=0), slope
