"""Ask every question of an agenda, and lay the answers out as tables."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from pymc_regen._answering.executor import Scheduler
from pymc_regen._answering.reweighter import Reweighter, run_doubts, unanswered
from pymc_regen._answering.units import Units
from pymc_regen._estimators.crossing import Point
from pymc_regen._importance.runs import Run
from pymc_regen._model.hierarchy import top_level_priors
from pymc_regen._problems import Problem, by_kind
from pymc_regen._summaries.table import with_warnings
from pymc_regen._types import Array
from pymc_regen._workflows.asking.watch import Reading, Watch
from pymc_regen._workflows.review.curves import CURVE_COLUMNS
from pymc_regen._workflows.review.dials import TIP_COLUMNS, turned, turns_of
from pymc_regen._workflows.review.overturn import Overturn, overturn
from pymc_regen._workflows.review.questions import Agenda

Result = TypeVar("Result")

#: The chance that Monte Carlo error gives any row of a report the wrong verdict.
LEVEL = 0.05
_COLUMNS = ["kind", "before", "after", "mcse_after", "shift", "mcse_shift", "shift_in_sd"]
_COLUMNS += ["mcse_in_sd", "route", "verdict"]
_SET_COLUMNS = ["claim", "observed", "status", "size", "share", "probability", "mcse", "route"]
_SET_COLUMNS += ["indices", "labels"]


class Rules(NamedTuple):
    """A claim holds from the probability ``prob``. A shift matters from ``threshold`` sds."""

    prob: float
    threshold: float


class Findings(NamedTuple):
    """The tables that `Robustness` describes."""

    table: pd.DataFrame
    claims: pd.DataFrame
    questions: pd.DataFrame
    skipped: pd.DataFrame
    tipping_points: pd.DataFrame
    curves: pd.DataFrame
    overturning: pd.DataFrame
    problems: list[Problem]


def review(
    run: Run,
    engine: Reweighter,
    watch: Watch,
    agenda: Agenda,
    rules: Rules,
    scheduler: Scheduler,
    turn_priors: bool,
) -> Findings:
    among = max(len(agenda.questions), 1)
    asks = [partial(watch.ask, q.change, label, among) for label, q in agenda.questions.items()]
    tasks = [partial(_unless_failed, ask) for ask in asks]
    outcomes = dict(zip(agenda.questions, scheduler.map("Questions", engine, tasks), strict=True))
    readings = {label: found for label, found in outcomes.items() if isinstance(found, Reading)}
    failed = {label: found for label, found in outcomes.items() if isinstance(found, Problem)}
    skipped = agenda.skipped | failed

    judge = _Judge(watch, rules, len(readings) + 1)
    shared = run_doubts(run)
    table, doubts = _table(watch, agenda, readings, judge, shared)
    doubts |= {label: [found] for label, found in failed.items()}
    claims = _claims(watch, judge)
    tips, curves, tip_doubts = _tipping_points(
        run, engine, watch, rules, scheduler, among, turn_priors
    )
    holding = np.flatnonzero(claims["verdict"] == "holds").tolist()
    sets, set_doubts = _overturning(engine, watch, holding, agenda.singles, rules, scheduler)
    rows = [(k, *agenda.questions[k][:2], reading.route) for k, reading in readings.items()]
    own = [found for problems in watch.problems for found in problems]
    return Findings(
        table,
        claims,
        pd.DataFrame(rows, columns=["change", "kind", "asked", "route"]).set_index("change"),
        pd.DataFrame(skipped.items(), columns=["change", "reason"]).set_index("change"),
        tips,
        curves,
        sets,
        shared + own + agenda.problems + by_kind(doubts | tip_doubts | set_doubts),
    )


class _Judge:
    """Gives a verdict only where the error decides it, by Bonferroni's bound over all rows."""

    def __init__(self, watch: Watch, rules: Rules, readings: int) -> None:
        self._watch, self._rules = watch, rules
        self._tail = LEVEL / (2 * readings * len(watch.quantities.labels))

    def in_sd(self, reading: Reading) -> Array:
        shift = reading.after - self._watch.before.value
        with np.errstate(all="ignore"):
            in_sd = np.where(shift == 0, 0, shift / self._watch.sd.value)
        in_sd[self._watch.quantities.scalars :] = np.nan
        return in_sd

    def verdicts(self, reading: Reading) -> list[str]:
        (prob, threshold), size = self._rules, np.abs(self.in_sd(reading))
        reach = -special.stdtrit(reading.degrees_of_freedom, self._tail)
        margin = np.where(reading.mcse_shift == 0, 0, reach * reading.mcse_in_sd)
        verdicts = []
        for column, problems in enumerate(reading.problems):
            if column < self._watch.quantities.scalars:
                options = {
                    "sensitive": size[column] - margin[column] > threshold,
                    "stable": size[column] + margin[column] < threshold,
                }
            else:
                score = Point(0, reading.after[column], reading.draws[column]).score(prob)
                limit = -special.stdtrit(reading.tours - 1, self._tail)
                options = {"holds": score > limit, "fails": score < -limit}
            decided = [verdict for verdict, is_so in options.items() if is_so and not problems]
            verdicts.append(decided[0] if decided else "undecided")
        return verdicts


def _table(
    watch: Watch, agenda: Agenda, readings: dict[str, Reading], judge: _Judge, shared: list[Problem]
) -> tuple[pd.DataFrame, dict[str, list[Problem]]]:
    rows, problems, doubts = [], [], dict[str, list[Problem]]()
    before, scalars = watch.before.value, watch.quantities.scalars
    for label, reading in readings.items():
        in_sd, verdicts = judge.in_sd(reading), judge.verdicts(reading)
        for j, quantity in enumerate(watch.quantities.labels):
            if j < scalars and np.isnan(reading.after[j]) and np.isfinite(before[j]):
                continue  # The other model has no such variable.
            numbers = before[j], reading.after[j], reading.mcse_after[j]
            shift = reading.after[j] - before[j], reading.mcse_shift[j], in_sd[j]
            error = (
                np.nan_to_num(reading.mcse_in_sd[j], nan=reading.mcse_shift[j])
                if j < scalars
                else np.nan
            )
            kind = agenda.questions[label].kind
            rows.append(
                (label, quantity, kind, *numbers, *shift, error, reading.route, verdicts[j])
            )
            problems.append(shared + watch.problems[j] + reading.problems[j])
            doubts[label] = doubts.get(label, []) + reading.problems[j]
    table = pd.DataFrame(rows, columns=["change", "quantity", *_COLUMNS])
    # First the claims that a change puts in question, then shifts by size, then the other claims.
    is_claim = table["quantity"].isin(watch.quantities.labels[scalars:]).to_numpy()
    at_first = dict(zip(watch.quantities.labels, judge.verdicts(watch.of_the_run()), strict=True))
    changed = (table["verdict"] != table["quantity"].map(at_first)).to_numpy()
    size = np.where(is_claim, table["shift"], table["shift_in_sd"]).astype(float)
    order = np.lexsort([-np.abs(size), np.where(is_claim, np.where(changed, 0, 2), 1)])
    table = table.iloc[order].set_index(["change", "quantity"])
    return with_warnings(table, [problems[row] for row in order]), doubts


def _claims(watch: Watch, judge: _Judge) -> pd.DataFrame:
    reading = watch.of_the_run()
    columns = {"probability": reading.after, "mcse": reading.mcse_after}
    table = pd.DataFrame(columns, pd.Index(watch.quantities.labels, name="claim"))
    return table.assign(verdict=judge.verdicts(reading)).iloc[watch.quantities.scalars :]


def _tipping_points(
    run: Run,
    engine: Reweighter,
    watch: Watch,
    rules: Rules,
    scheduler: Scheduler,
    among: int,
    wanted: bool,
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, list[Problem]]]:
    names = top_level_priors(run.flat.model) if wanted and watch.quantities.claims else []
    related = partial(watch.quantities.resting_on, run.flat)
    turns = [turn for name in names for turn in turns_of(engine, name, related(name))]
    tasks = [partial(_unless_failed, partial(turned, watch, t, rules.prob, among)) for t in turns]
    answered, doubts = [], {}
    for turn, found in zip(turns, scheduler.map("Tipping points", engine, tasks), strict=True):
        place = f"the {turn.dial.parameter} of {turn.name}"
        if isinstance(found, Problem):
            doubts[place] = [found]
            continue
        answered.append(found)
        # That a probability is too close to call is shown in the row, and is no fault.
        doubts[place] = [p for own in found.problems for p in own if p.kind != "flat_crossing"]
    rows = [row for found in answered for row in found.rows]
    problems = [own for found in answered for own in found.problems]
    curves = [found.curves for found in answered]
    columns = [*TIP_COLUMNS[:3], *CURVE_COLUMNS]
    curve = (
        pd.concat(curves, ignore_index=True)[columns] if curves else pd.DataFrame(columns=columns)
    )
    table = pd.DataFrame(rows, columns=TIP_COLUMNS)
    order = np.argsort((table["status"] == "none").to_numpy(), kind="stable")
    table = table.iloc[order].reset_index(drop=True)
    return with_warnings(table, [problems[row] for row in order]), curve, doubts


def _overturning(
    engine: Reweighter,
    watch: Watch,
    claims: Sequence[int],
    singles: Sequence[Units],
    rules: Rules,
    scheduler: Scheduler,
) -> tuple[pd.DataFrame, dict[str, list[Problem]]]:
    pairs = [(claim, units) for claim in claims for units in singles]
    searches = [partial(overturn, watch, *pair, rules.prob) for pair in pairs]
    tasks = [partial(_unless_failed, search) for search in searches]
    rows, problems, doubts = [], [], {}
    for (claim, units), found in zip(
        pairs, scheduler.map("Overturning", engine, tasks), strict=True
    ):
        label = watch.quantities.claims[claim].label
        own = [found] if isinstance(found, Problem) else found.problems
        doubts[f"the observations of {units.name} against {label}"] = own
        if isinstance(found, Overturn):
            rows.append((label, *_described(found, units)))
            problems.append(own)
    return with_warnings(pd.DataFrame(rows, columns=_SET_COLUMNS), problems), doubts


def _described(found: Overturn, units: Units) -> tuple[object, ...]:
    elements, labels = found.elements, units.labels()
    key, indices = units.as_drop(elements)
    size = len(elements), len(elements) / len(units)
    named = [labels[element] for element in elements]
    return key, found.status, *size, found.probability, found.mcse, found.route, indices, named


def _unless_failed(task: Callable[[Reweighter], Result], engine: Reweighter) -> Result | Problem:
    """One failure must not cost the other answers."""
    try:
        return task(engine)
    except (ValueError, RuntimeError, ArithmeticError) as error:
        return unanswered(error)
