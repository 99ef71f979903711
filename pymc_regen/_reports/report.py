"""The result of ``rg.robustness``."""

import os
from dataclasses import dataclass, fields
from pathlib import Path

import pandas as pd

from pymc_regen._display import as_html, text_warnings
from pymc_regen._files import replacing
from pymc_regen._problems import Problem
from pymc_regen._reports import page, storage
from pymc_regen._reports.settings import Settings
from pymc_regen._reports.verdict import paragraphs
from pymc_regen._workflows.review.review import Findings


@dataclass(frozen=True, eq=False, repr=False)
class Robustness:
    """The answers to a reviewer's questions. It prints its verdict, and shows a page in a notebook.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each ``change`` and ``quantity``: first the claims whose verdict changes, then
        the means by the size of their shift, then the other claims. ``before`` and ``after`` are
        means or probabilities, as in :func:`shift`. The ``verdict`` on a mean is "sensitive" or
        "stable", and on a claim "holds" or "fails". It is "undecided" where the error cannot tell.
    claims : pandas.DataFrame
        Each claim's ``probability``, its ``mcse`` and its ``verdict``, in the sampled model.
    questions : pandas.DataFrame
        For each change, its ``kind``, what was ``asked`` and the ``route`` taken.
    skipped : pandas.DataFrame
        The questions that could not be asked, each with its ``reason``.
    tipping_points : pandas.DataFrame
        For each ``claim``, ``prior`` and ``parameter``, the ``status`` and crossings of a
        :class:`TippingPoint`, the ``law`` at each, and the range that was searched.
    curves : pandas.DataFrame
        The probabilities behind those.
    overturning : pandas.DataFrame
        For each claim that holds, the smallest set of observations found without which it fails:
        its ``size``, ``indices`` and ``labels``, and the ``probability`` without it. If ``status``
        is not "found", these describe the largest set that was tried. To drop it again, pass
        ``drop={row["observed"]: row["indices"]}``.
    problems : list of Problem
    settings : named tuple
        ``prob``, ``threshold``, the ``seed`` that repeats the report, and ``versions``.
    """

    table: pd.DataFrame
    claims: pd.DataFrame
    questions: pd.DataFrame
    skipped: pd.DataFrame
    tipping_points: pd.DataFrame
    curves: pd.DataFrame
    overturning: pd.DataFrame
    problems: list[Problem]
    settings: Settings

    @property
    def verdict(self) -> str:
        """The conclusions, in plain words."""
        parts = paragraphs(self._findings, self.settings)
        return "\n\n".join(
            "\n".join([part.headline, *(f"- {s}" for s in part.points)]) for part in parts
        )

    def to_html(
        self, path: str | os.PathLike[str] | None = None, title: str = "Robustness"
    ) -> str | None:
        """Write one page that needs no other file and no script. With no path, return its text."""
        text = page.document(self._findings, self.settings, title)
        if path is None:
            return text
        with replacing(path) as new:
            new.write_text(text, "utf-8", errors="xmlcharrefreplace")
        return None

    def to_json(self, path: str | os.PathLike[str]) -> None:
        """Save the whole report, for :meth:`from_json`."""
        with replacing(path) as new:
            new.write_text(storage.dumps(self._findings, self.settings), "utf-8")

    @classmethod
    def from_json(cls, path: str | os.PathLike[str]) -> "Robustness":
        """Reopen a saved report. That needs neither the model nor the trace."""
        findings, settings = storage.loads(Path(path).read_bytes())
        return cls(*findings, settings)

    @property
    def _findings(self) -> Findings:
        return Findings(*(getattr(self, field.name) for field in fields(self)[:-1]))

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *text_warnings(self.problems)])

    def _repr_html_(self) -> str:
        return as_html(page.fragment(self._findings, self.settings, "Robustness", whole=False))
