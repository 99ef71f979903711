"""Compact text and HTML for results. Everything that passes through is escaped."""

import math
from collections.abc import Sequence
from html import escape


def with_error(value: float, error: float) -> str:
    """``value ± error``, with two digits of the error and as many of the value as they justify."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.6g} ± {error:.2g}"
    last_digit = math.floor(math.log10(error)) - 1
    if -8 <= last_digit <= 0 and abs(value) < 1e12:
        return f"{value:.{-last_digit}f} ± {error:.{-last_digit}f}"
    digits = math.floor(math.log10(max(abs(value), error))) - last_digit
    return f"{value:.{min(digits, 16)}e} ± {error:.1e}"


def listing(names: Sequence[str], limit: int = 4) -> str:
    """Names as part of a sentence: ``a, b and c``, or ``a, b, c, d and 9 more``."""
    shown = list(names) if len(names) <= limit else [*names[:limit], f"{len(names) - limit} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


class Report:
    """A result that shows as a title, labelled rows and warnings, as text and in a notebook."""

    def _contents(self) -> tuple[str, Sequence[tuple[str, str]], Sequence[str]]:
        """The title, the (label, text) rows and the warnings."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows, problems = self._contents()
        width = max((len(label) for label, _ in rows), default=0)
        lines = [f"  {label:<{width}}  {text}" for label, text in rows]
        return "\n".join([title, *lines, *(f"Warning: {problem}" for problem in problems)])

    def _repr_html_(self) -> str:
        title, rows, problems = self._contents()
        left = 'style="text-align: left"'
        body = "".join(
            f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(text)}</td></tr>"
            for label, text in rows
        )
        notes = "".join(f"<p><b>Warning:</b> {escape(problem)}</p>" for problem in problems)
        # The classes keep MathJax from reading a pair of dollar signs in names as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<b>{escape(title)}</b><table>{body}</table>{notes}</div>"
        )
