"""A report's conclusions in plain words."""

from typing import Any, NamedTuple

import pandas as pd

from pymc_regen._display import listing, with_error
from pymc_regen._reports.settings import Settings
from pymc_regen._workflows.review.review import Findings

_NAMED = 3
_KINDS = {"prior": "a prior", "likelihood": "the likelihood", "data": "dropping data"}
_KINDS["own"] = "a question of your own"


class Paragraph(NamedTuple):
    """``tone`` is "good", "bad" or "open"."""

    tone: str
    headline: str
    points: list[str]


def paragraphs(findings: Findings, settings: Settings) -> list[Paragraph]:
    table = pd.DataFrame(findings.table).reset_index()
    is_claim = table["quantity"].isin(findings.claims.index)
    parts = [
        _of_claim(claim, table[table["quantity"] == claim], findings, settings)
        for claim in findings.claims.index
    ]
    if not is_claim.all():
        parts.append(_of_means(table[~is_claim], settings))
    if not parts:
        parts.append(Paragraph("open", "There is no verdict, as no change was answered.", []))
    if count := len(findings.skipped):
        names = listing(list(findings.skipped.index), _NAMED)
        parts.append(
            Paragraph("open", f"{_counted(count, 'question')} could not be asked.", [f"{names}."])
        )
    return parts


def probability(value: float, error: float) -> str:
    """With no draw against it, a probability is known only to be near its end of the scale."""
    if value > 1 - 1e-9 and error < 0.1:
        return f"above {1 - 3 * error:.{_decimals(3 * error)}f}"
    if value < 1e-9 and error < 0.1:
        return f"below {3 * error:.{_decimals(3 * error)}f}"
    return with_error(value, error)


def _decimals(size: float) -> int:
    return next((places for places in range(1, 8) if size >= 10**-places), 8)


def _of_claim(claim: str, rows: pd.DataFrame, findings: Findings, settings: Settings) -> Paragraph:
    start = findings.claims.loc[claim]
    fails, open_ = (rows[rows["verdict"] == verdict] for verdict in ("fails", "undecided"))
    changes = _counted(len(rows), "change")
    sampled = probability(start["probability"], start["mcse"])
    points = [f"Its probability in the sampled model is {sampled}."]
    if start["verdict"] != "holds":
        tone = "bad" if start["verdict"] == "fails" else "open"
        state = "does not hold" if tone == "bad" else "is too close to call"
        headline = f"“{claim}” {state} in the sampled model, at the probability {settings.prob:g}."
        if len(rows):
            points.append(f"It holds under {(rows['verdict'] == 'holds').sum()} of {changes}.")
    elif not len(rows):
        tone, headline = "open", f"“{claim}” was not put to the test: no change was answered."
    elif len(fails):
        kinds = listing([words for kind, words in _KINDS.items() if kind in set(fails["kind"])])
        tone, headline = (
            "bad",
            f"“{claim}” is fragile to {kinds}: it fails under {len(fails)} of {changes}.",
        )
        points.append(f"It fails under {_with_probabilities(fails)}.")
    elif len(open_):
        tone, headline = (
            "open",
            f"“{claim}” holds under {len(rows) - len(open_)} of {changes}, and fails under none.",
        )
    else:
        tone, headline = "good", f"“{claim}” is robust: it holds under {_every(len(rows))}."
    if len(open_) and start["verdict"] == "holds":
        points.append(f"The error leaves it undecided under {_with_probabilities(open_)}.")
    tips, sets = (t[t["claim"] == claim] for t in (findings.tipping_points, findings.overturning))
    return Paragraph(
        tone, headline, points + _of_tips(tips) + list(map(_of_set, sets.itertuples()))
    )


def _with_probabilities(rows: pd.DataFrame) -> str:
    rows = rows.sort_values("after")
    named = [f"“{r.change}” ({probability(r.after, r.mcse_after)})" for r in rows.itertuples()]
    return listing(named, _NAMED)


def _of_tips(tips: pd.DataFrame) -> list[str]:
    found = tips[tips["estimate"].notna()]
    points = [
        f"It tips where the {tip.parameter} of the prior on {tip.prior} is "
        f"{with_error(tip.estimate, tip.se)}, and holds {tip.holds} that; the model has "
        f"{tip.sampled:.3g}.{' That has a warning.' * bool(tip.warning)}"
        for tip in found.itertuples()
    ]
    if len(near := tips[tips["status"] == "undecided"]):
        dials = listing([f"{tip.parameter} of {tip.prior}" for tip in near.itertuples()], _NAMED)
        points.append(f"The error hides whether it tips with the prior {dials}.")
    if count := (tips["status"] == "none").sum():
        dials = "scale or location" if count == 1 else "scales and locations"
        searched = f"{count}{' other' * bool(points)} prior {dials}"
        points.append(f"It has no tipping point in the range of the {searched} searched.")
    return points


def _of_set(row: Any) -> str:
    size = f"{_counted(row.size, 'observation')} of {row.observed} ({row.share:.1%})"
    left = probability(row.probability, row.mcse) + ", with a warning" * bool(row.warning)
    if row.status == "found":
        return f"Dropping {size}, chosen against it, overturns it: its probability is then {left}."
    outcome = "does not overturn it" if row.status == "none" else "leaves it undecided"
    return f"Dropping {size}, chosen against it, {outcome}: its probability is then {left}."


def _of_means(rows: pd.DataFrame, settings: Settings) -> Paragraph:
    limit = f"{settings.threshold:g} posterior sd"
    count, changes = rows["quantity"].nunique(), rows["change"].nunique()
    sensitive = rows[rows["verdict"] == "sensitive"]
    undecided = set(rows.loc[rows["verdict"] == "undecided", "quantity"]) - set(
        sensitive["quantity"]
    )
    # The table is ranked, so each quantity's first row is its largest shift.
    largest = (sensitive if len(sensitive) else rows).drop_duplicates("quantity")
    points = [
        f"{r.quantity} moves most under “{r.change}”: from {r.before:.3g} to {r.after:.3g}, which "
        f"is {with_error(r.shift_in_sd, r.mcse_in_sd)} sd."
        for r in largest.head(2 * _NAMED if len(sensitive) else 1).itertuples()
    ]
    if undecided:
        points.append(f"The error leaves it undecided for {listing(sorted(undecided))}.")
    if len(sensitive):
        verb = "moves" if len(largest) == 1 else "move"
        headline = (
            f"{len(largest)} of {_counted(count, 'posterior mean')} {verb} by more than {limit}, "
            f"under {sensitive['change'].nunique()} of {_counted(changes, 'change')}."
        )
        return Paragraph("bad", headline, points)
    moves = "clearly moves" if undecided else "moves"
    headline = (
        f"No posterior mean {moves} by more than {limit}, under {_counted(changes, 'change')}."
    )
    return Paragraph("open" if undecided else "good", headline, points)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _every(count: int) -> str:
    return "the one change" if count == 1 else f"all {count:,} changes"
