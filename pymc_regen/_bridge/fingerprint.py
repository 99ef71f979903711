"""Recognise a model by what it computes at a few fixed points, since graphs vary with PyMC."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor

from pymc_regen._bridge.layout import Layout
from pymc_regen._types import Array

#: Versions of PyTensor differ in which constants they fold in single precision.
_SAME_VERSION_TOLERANCE, _OTHER_VERSION_TOLERANCE = 1e-11, 1e-6
_BITS_KEPT = 14


def probe_points(layout: Layout, initial: Array) -> Array:
    """Three points round the initial one, whose last digits are not to be relied on."""
    mantissa, exponent = np.frexp(initial)
    # The offset keeps round numbers away from the steps of the floor.
    centre = np.ldexp(np.floor(np.ldexp(mantissa, _BITS_KEPT) + 0.37), exponent - _BITS_KEPT)
    wave = np.sin(np.outer([0.0, 1.1, 2.3], np.arange(1, layout.size + 1))) / 2
    return np.where(layout.discrete, initial, centre + wave)


class Fingerprint(dict[str, Any]):
    """Plain JSON. It equals the fingerprint of the same model, up to rounding."""

    @classmethod
    def of(
        cls, layout: Layout, terms: Mapping[str, Array], values: Mapping[str, Array]
    ) -> "Fingerprint":
        """From the density's terms, and the variables and Deterministics, at `probe_points`."""
        return cls(
            pytensor=pytensor.__version__,
            shapes=[[n, list(shape)] for n, shape in zip(layout.names, layout.shapes, strict=True)],
            terms={name: _condense(term) for name, term in terms.items()},
            values={name: _condense(np.abs(value)) for name, value in values.items()},
        )

    def differences(self, other: Mapping[str, Any]) -> list[str]:
        """Names of what differs. A Deterministic that only one of the models has does not."""
        if self["shapes"] != other["shapes"]:
            mine, theirs = dict(self["shapes"]), dict(other["shapes"])
            changed = [name for name in mine | theirs if mine.get(name) != theirs.get(name)]
            return changed or ["the order of the variables"]
        same_version = self["pytensor"] == other["pytensor"]
        tolerance = _SAME_VERSION_TOLERANCE if same_version else _OTHER_VERSION_TOLERANCE
        compared = [("terms", name) for name in self["terms"] | other["terms"]]
        compared += [("values", name) for name in self["values"] if name in other["values"]]
        return sorted(
            {
                name
                for part, name in compared
                if not _close(self[part].get(name), other[part].get(name), tolerance)
            }
        )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Mapping)
            and other.keys() == self.keys()
            and not self.differences(other)
        )

    def __ne__(self, other: object) -> bool:
        return not self == other


def _condense(values: Array) -> list[float | None]:
    """One number for each point; None, which JSON can hold, where it is not finite."""
    with np.errstate(all="ignore"):
        sums = np.reshape(values, (len(values), -1)).sum(axis=1, dtype=float)
    return [total if math.isfinite(total) else None for total in sums.tolist()]


def _close(first: Any, second: Any, tolerance: float) -> bool:
    if first is None or second is None:
        return False
    return all(
        a is b if None in (a, b) else math.isclose(a, b, rel_tol=tolerance, abs_tol=tolerance)
        for a, b in zip(first, second, strict=True)
    )
