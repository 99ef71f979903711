"""Log predictive densities of units, each from the ratio of two marginal likelihoods.

With Z(S) the marginal likelihood of the observations S, p(unit | S) = Z(S and the unit) / Z(S).
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pymc.exceptions import SamplingError

from pymc_regen._estimators.folds import WeightColumns
from pymc_regen._estimators.health import pareto_shape, weight_shape
from pymc_regen._estimators.ratio import Weights, norm
from pymc_regen._estimators.reverse_logistic import NotConnectedError
from pymc_regen._problems import Problem, problem
from pymc_regen._sampling.reporting import quietly
from pymc_regen._summaries.weight_checks import LARGEST_PARETO_K, WeightJudge, clearly_light
from pymc_regen._transport.between.draw_map import efficiency
from pymc_regen._types import Array
from pymc_regen._workflows.asking.asker import Asker, run_doubts, unanswered
from pymc_regen._workflows.asking.changes import Without
from pymc_regen._workflows.asking.screening import light_by_halves, screen, shown_shape
from pymc_regen._workflows.asking.units import Units
from pymc_regen._workflows.between import join_along_a_path
from pymc_regen._workflows.routes import Answer
from pymc_regen._workflows.validation.folds import Fold

ROUTES = ["weights", "move", "sample"]
#: A fold can do with less than a Bayes factor, since runs in between cost a compilation.
_LEAST_OVERLAP = 0.03
#: Weights that leave less of the draws are not used, whatever the other half says of them.
_HOPELESS = 0.15


@dataclass(eq=False)
class Scores:
    """Arrays have an entry for each of the ``units``. ``route`` is a place in ``ROUTES``.

    The error of their sum has two parts: ``shared``, a residual for each tour of the user's run,
    and the variance that new runs have ``added``.
    """

    units: Array
    value: Array
    se: Array
    pareto_k: Array
    route: Array
    shared: Array
    added: float = 0.0
    problems: dict[int, list[Problem]] = field(default_factory=dict)


class Screening(NamedTuple):
    """``fitted`` is each unit's log predictive density given all the data, itself included.

    For each ``hard`` unit, ``passed`` says whether the early draws and the late found it easy.
    """

    easy: Scores
    hard: Array
    passed: Array
    fitted: Array


def by_plain_weights(units: Units, block: Array, asker: Asker) -> Screening:
    """Leave each unit of a block out, where the draws as they are will do.

    Weights look even in just those runs that miss their tail, and are then too small. Over many
    folds that bias adds up. So each half of the draws chooses the route for the other. It must
    choose strictly: a half that turns out heavy is moved after all, which brings the bias back.
    """
    tours, parts, shared = asker.run.draws.tours, [], np.zeros(len(asker.run.draws.tours))
    judge, start = WeightJudge(tours, len(units)), 0
    bounding = bounding_units(units, asker)
    for terms in units.terms(asker.observations(units.name), asker.run.values, block):
        own, columns = block[start : start + terms.shape[1]], WeightColumns.of(tours, -terms)
        sound, shapes = screen(columns, judge, _HOPELESS)
        halves = light_by_halves(columns)
        sound &= halves.all(axis=0) & ~np.isin(own, bounding)
        estimate = columns.log_mean_weights()
        shared -= estimate.residuals[:, sound].sum(axis=1)
        parts.append([-estimate.value, estimate.se, shapes, sound, _log_mean(terms), *halves])
        start += len(own)
    value, se, shapes, flags, fitted, *passed = np.hstack(parts)
    easy = flags > 0
    scores = Scores(
        block[easy], value[easy], se[easy], shapes[easy], np.zeros(easy.sum(), int), shared
    )
    return Screening(scores, block[~easy], np.transpose(passed)[~easy] > 0, fitted)


def fitted_densities(units: Units, block: Array, asker: Asker) -> Array:
    terms = units.terms(asker.observations(units.name), asker.run.values, block)
    return np.concatenate([_log_mean(part) for part in terms])


def bounding_units(units: Units, asker: Asker) -> Array:
    places = np.flatnonzero(np.isin(units.order, asker.walls(units.name)))
    return np.searchsorted(units.edges, places, side="right") - 1


def of_one_unit(units: Units, unit: int, passed: Array, asker: Asker) -> Scores:
    """Leave out a unit for which plain weights have failed, in one half of the draws or both."""
    tally, tours = _Tally(asker, np.array([unit])), asker.run.draws.tours
    change, label = Without(units.name, units.elements([unit])), _label(units, [unit])
    try:
        answer = asker.answer(
            change, label, len(units), "plain weights are in doubt", _unless_light
        )
        left_out = _Evidence.of_answer(asker, answer, label)
        if answer.route == "move" and passed.sum() == 1:
            plain = -asker.observations(units.name).together(asker.run.values, change.elements)
            stays = np.where(tours.early, passed[1], passed[0])
            left_out = _half_moved(answer.weighted.weights, plain, stays) or left_out
        tally.enter_ratio(0, _Evidence.of_all(asker), left_out)
    except (SamplingError, NotConnectedError) as error:
        tally.enter_failure(error)
    return tally.finished()


def of_a_fold(units: Units, fold: Fold, folds: int, asker: Asker) -> Scores:
    """Find the posterior without a fold, and weigh its draws by the density of each unit."""
    tally = _Tally(asker, fold.predicted)
    try:
        change = Without(units.name, units.elements(fold.left_out))
        answer = asker.answer(change, _label(units, fold.left_out), folds)
        if len(hard := _predict(units, fold, answer, asker, tally)):
            trained = _Evidence.of_answer(asker, answer, _label(units, fold.left_out))
            for place in hard:
                rest = np.setdiff1d(fold.left_out, fold.predicted[place])
                tally.enter_ratio(place, _Evidence.of(asker, units, rest), trained)
    except (SamplingError, NotConnectedError) as error:
        tally.enter_failure(error)
    return tally.finished()


def _predict(units: Units, fold: Fold, answer: Answer, asker: Asker, tally: "_Tally") -> Array:
    """Enter the units whose weights are sound, and return the places of the others."""
    tours, observations = answer.weighted.tours, asker.observations(units.name)
    log_weights = np.asarray(answer.weighted.weights.log_weights)[:, None]
    trained = WeightColumns.of(tours, log_weights).log_mean_weights()
    judge, start, hard = WeightJudge(tours, len(units)), 0, []
    source = _label(units, fold.left_out) if answer.route == "sample" else None
    problems = run_doubts(answer.run) if source else []

    if observations.additive:
        blocks = units.blocks(tours.draws, fold.predicted)
        parts = (t for block in blocks for t in units.terms(observations, answer.values, block))
    else:
        whole = observations.together(answer.values, units.elements(fold.left_out))
        rests = (np.setdiff1d(fold.left_out, unit) for unit in fold.predicted)
        parts = (
            (whole - (observations.together(answer.values, units.elements(r)) if len(r) else 0))[
                :, None
            ]
            for r in rests
        )
    for terms in parts:
        columns = WeightColumns.of(tours, log_weights + terms)
        # A likelihood is bounded, so these weights may be uneven and yet have a light tail.
        sound, shapes = screen(columns, judge, 0.0)
        joined, places = columns.log_mean_weights(), start + np.flatnonzero(sound)
        residuals = joined.residuals[:, sound] - trained.residuals
        value = joined.value[sound] - trained.value
        tally.enter(places, value, {source: residuals}, shapes[sound], answer.route, problems)
        hard.append(start + np.flatnonzero(~sound))
        start += len(sound)
    return np.concatenate(hard)


class _Evidence(NamedTuple):
    """log Z of some observations over that of all. ``residuals`` has a column for each source of
    error: None for the user's run, and a label for new ones."""

    value: float
    residuals: dict[str | None, Array]
    route: str
    pareto_k: float
    problems: list[Problem]

    @classmethod
    def of_all(cls, asker: Asker) -> "_Evidence":
        return cls(0.0, {None: np.zeros((len(asker.run.draws.tours), 1))}, "weights", 0.0, [])

    @classmethod
    def of(cls, asker: Asker, units: Units, left_out: Array) -> "_Evidence":
        if not len(left_out):
            return cls.of_all(asker)
        change, label = Without(units.name, units.elements(left_out)), _label(units, left_out)
        answer = asker.answer(change, label, len(units), check=_unless_light)
        return cls.of_answer(asker, answer, label)

    @classmethod
    def of_weights(cls, weights: Weights, route: str) -> "_Evidence":
        columns = WeightColumns.of(weights.tours, np.asarray(weights.log_weights)[:, None])
        found, shape = columns.log_mean_weights(), shown_shape(weights, weight_shape(weights))
        return cls(found.value[0], {None: found.residuals}, route, shape, [])

    @classmethod
    def of_answer(cls, asker: Asker, answer: Answer, label: str) -> "_Evidence":
        if answer.route != "sample":
            return cls.of_weights(answer.weighted.weights, answer.route)
        with quietly(True):
            found, problems = join_along_a_path(
                asker.run, answer.run, asker.rng(f"to {label}"), False, _LEAST_OVERLAP
            )
        own, new = np.split(found.residuals, [len(asker.run.draws.tours)])
        # Those of the user's run are reported once for all folds.
        between = [p for p in problems if not p.startswith(("At β = 0:", "At β = 1:"))]
        problems = run_doubts(answer.run) + between
        return cls(found.value[0], {None: own, f"to {label}": new}, "sample", 0.0, problems)


class _Tally:
    def __init__(self, asker: Asker, units: Array) -> None:
        value, se = np.full((2, len(units)), np.nan)
        shared = np.zeros(len(asker.run.draws.tours))
        self._scores = Scores(
            units, value, se, np.zeros(len(units)), np.zeros(len(units), int), shared
        )
        self._sums: dict[str | None, Array] = {None: shared}
        self._enough_tours = asker.run.draws.weights.enough_tours

    def enter(
        self,
        places: Array,
        value: Array | float,
        residuals: dict[str | None, Array],
        pareto_k: Array | float,
        route: str,
        problems: list[Problem],
    ) -> None:
        scores = self._scores
        scores.value[places], scores.pareto_k[places] = value, pareto_k
        scores.se[places] = (
            norm(np.vstack(list(residuals.values()))) if self._enough_tours else np.nan
        )
        scores.route[places] = ROUTES.index(route)
        for source, part in residuals.items():
            self._sums[source] = self._sums.get(source, 0) + part.sum(axis=1)
        if problems:
            scores.problems |= dict.fromkeys(scores.units[places].tolist(), problems)

    def enter_ratio(self, place: int, joined: _Evidence, trained: _Evidence) -> None:
        sources = dict.fromkeys([*joined.residuals, *trained.residuals])
        self.enter(
            np.array([place]),
            joined.value - trained.value,
            {
                s: joined.residuals.get(s, np.zeros(1)) - trained.residuals.get(s, 0)
                for s in sources
            },
            max(joined.pareto_k, trained.pareto_k),
            max(joined.route, trained.route, key=ROUTES.index),
            joined.problems + trained.problems,
        )

    def enter_failure(self, error: Exception) -> None:
        """The other folds keep their answers."""
        found = unanswered(error)
        places = np.flatnonzero(np.isnan(self._scores.value))
        self._scores.route[places] = ROUTES.index("sample")
        self._scores.problems |= {unit: [found] for unit in self._scores.units[places].tolist()}

    def finished(self) -> Scores:
        self._scores.shared = self._sums.pop(None)
        self._scores.added = sum(float(part @ part) for part in self._sums.values())
        return self._scores


def _half_moved(moved: Weights, plain: Array, stays: Array) -> _Evidence | None:
    """Keep the ``plain`` log weights of one half, unless they are far worse than the other's."""
    half = plain[stays]
    if efficiency(half) < _HOPELESS:
        return None
    # Not the mixture's shape: moved weights pile up at their bound, which would pass for a scale.
    shape = pareto_shape(np.exp(half - half.max()))
    mixed = Weights(moved.tours, np.where(stays, plain, np.asarray(moved.log_weights)))
    if shape > LARGEST_PARETO_K or WeightJudge(moved.tours)(mixed).too_few:
        return None
    return _Evidence.of_weights(mixed, "move")._replace(pareto_k=shown_shape(mixed, shape))


def _unless_light(answer: Answer) -> list[Problem]:
    if clearly_light(answer.weighted.weights):
        return []
    cause = "The weights are too close to heavy-tailed for a sum over folds"
    return [problem("heavy_weights", "weights", cause, "sample the fold")]


def _label(units: Units, left_out: list[int] | Array | range) -> str:
    return f"{units.name} without {len(left_out)} from {left_out[0]} with sum {np.sum(left_out)}"


def _log_mean(terms: Array) -> Array:
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).mean(axis=0))
