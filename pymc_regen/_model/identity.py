"""Know a model by its structure, its data, and its density at draws that its run visited.

Graphs vary with the version of PyMC and with how a model is written, so another structure alone
does not make another model. Other numbers in the same structure do, wherever they act.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache

import numpy as np
import pytensor
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from scipy import sparse

from pymc_regen._model.flat_model import FlatModel
from pymc_regen._model.graphs import held_value
from pymc_regen._model.probes import probe_differences
from pymc_regen._trace.schema import ModelRecord
from pymc_regen._types import Array

_SPREAD_DRAWS, _MOST_DRAWS = 6, 12
#: Versions of PyTensor differ in which constants they fold in single precision.
_SAME_VERSION_TOLERANCE, _TOLERANCE = 1e-9, 1e-5
#: Smaller numbers may be what rounding left of a zero, as in the mean of centred data.
_NEGLIGIBLE = 1e-5


def record_model(flat: FlatModel, positions: Array) -> ModelRecord:
    """Describe a model with its present data, given unconstrained draws of it."""
    return _record(flat, positions[_telling_rows(positions, flat.layout.discrete)])


def differences(flat: FlatModel, record: ModelRecord, deterministics: bool = False) -> list[str]:
    """The names of the variables, Potentials and data in which a model is not the recorded one.

    With ``deterministics``, those that both models have are compared too, unless they are random.
    """
    same_version = pytensor.__version__ == record.pytensor
    tolerance = _SAME_VERSION_TOLERANCE if same_version else _TOLERANCE
    sketches = {v.name: _sketch(held_value(v)) for v in density_data(flat) if v.name in record.data}
    if data := [name for name, x in sketches.items() if abs(x - record.data[name]) > tolerance]:
        return data
    shapes = dict(zip(flat.layout.names, flat.layout.shapes, strict=True))
    if list(shapes.items()) != list(record.shapes.items()):
        changed = [n for n in shapes | record.shapes if shapes.get(n) != record.shapes.get(n)]
        return [flat.variable_name(name) for name in changed] or ["the order of the variables"]
    if record.probes is not None:
        return probe_differences(flat, record.probes, record.pytensor, deterministics)

    now = _record(flat, record.positions, deterministics)

    def differs(name: str) -> bool:
        if name not in now.terms or name not in record.terms:
            return True
        alike = now.structure[name] == record.structure[name]
        if alike and abs(now.numbers[name] - record.numbers[name]) > tolerance:
            return True
        return not _close(now.terms[name], record.terms[name])

    names = list(filter(differs, now.terms | record.terms))
    rewritten = [name for name in now.terms if now.structure[name] != record.structure.get(name)]
    if not names and not np.array_equal(now.possible, record.possible):
        names = rewritten
    shared = now.deterministics.keys() & record.deterministics.keys()
    return names + sorted(
        name for name in shared if not _close(now.deterministics[name], record.deterministics[name])
    )


def density_data(flat: FlatModel) -> list[Variable]:
    """The ``pm.Data`` that the density depends on, which leaves out those for predictions."""
    used = set(ancestors(list(flat.term_graphs.values())))
    named = flat.model.named_vars.values()
    return [v for v in named if isinstance(v, SharedVariable) and v in used]


def _record(flat: FlatModel, positions: Array, deterministics: bool = True) -> ModelRecord:
    sketch = cache(lambda variable: _sketch(held_value(variable)))
    described = {name: _describe(graph, sketch) for name, graph in flat.term_graphs.items()}
    return ModelRecord(
        pytensor.__version__,
        dict(zip(flat.layout.names, flat.layout.shapes, strict=True)),
        structure={name: structure for name, (structure, _) in described.items()},
        numbers={name: numbers for name, (_, numbers) in described.items()},
        data={variable.name: sketch(variable) for variable in density_data(flat)},
        positions=positions,
        terms=flat.terms(positions),
        deterministics=_deterministic_sums(flat, positions) if deterministics else {},
        possible=_possible_around(flat, positions),
    )


def _telling_rows(positions: Array, discrete: Array) -> list[int]:
    """Draws spread over the run, and more until discrete values are seen at both extremes."""
    rows = np.unique(np.linspace(0, len(positions) - 1, _SPREAD_DRAWS).astype(int)).tolist()
    values = positions[:, discrete]
    extreme = np.hstack([values == values.min(axis=0), values == values.max(axis=0)])
    while len(rows) < _MOST_DRAWS and (unseen := ~extreme[rows].any(axis=0)).any():
        rows.append(int(extreme[:, unseen].sum(axis=1).argmax()))
    return rows


def _deterministic_sums(flat: FlatModel, positions: Array) -> dict[str, Array]:
    """One that cannot be computed is left out: the user need not have asked for it."""
    try:
        values = flat.constrain(positions, flat.repeatable_deterministics)
    except Exception:
        values = {}
        for name in flat.repeatable_deterministics:
            with suppress(Exception):
                values |= flat.constrain(positions, [name])
    return {
        name: value.reshape(len(positions), value[0].size) @ _weights(value[0].size)
        for name, value in values.items()
    }


def _possible_around(flat: FlatModel, positions: Array) -> Array:
    """Whether the density is positive at mirrored and stretched draws, where walls would show."""
    centre = positions.mean(axis=0)
    moved = np.vstack([-positions, centre + 4 * (positions - centre)])
    around = np.where(flat.layout.discrete, np.vstack([positions, positions]), moved)
    try:
        return np.isfinite(flat.logp_batch(around))
    except (IndexError, ValueError):  # LinAlgError is a ValueError
        return np.empty(0, bool)


def _describe(graph: Variable, sketch: Callable[[Variable], float]) -> tuple[str, float]:
    """A digest of a graph's operations and wiring, and one number for all the numbers in it."""
    steps = list(_steps([graph]))
    digest = hashlib.sha256(repr([s if isinstance(s, str) else "#" for s in steps]).encode())
    numbers = np.array([sketch(step) for step in steps if not isinstance(step, str)])
    return digest.hexdigest()[:16], float(numbers @ _weights(len(numbers)))


def _steps(outputs: list[Variable]) -> Iterator[str | Variable]:
    """Each operation and its inputs, in order. Only those that hold numbers are not text."""
    places: dict[Variable, int] = {}
    for node in toposort(outputs):
        yield str(node.op)
        if isinstance(node.op, HasInnerGraph):
            yield from _steps(node.op.inner_outputs)
        for variable in node.inputs:
            if variable in places:
                yield f"@{places[variable]}"
            else:
                yield str(variable.name) if held_value(variable) is None else variable
        places |= {variable: len(places) + i for i, variable in enumerate(node.outputs)}


def _sketch(value: object) -> float:
    """One number that moves with any entry of an array, and hardly with its rounding."""
    if sparse.issparse(value):
        entries = sparse.coo_array(value)
        return _sketch(entries.data) + 2 * _sketch(entries.row) + 3 * _sketch(entries.col)
    if not isinstance(value, np.ndarray | np.generic | int | float):
        return 0.0
    if (array := np.asarray(value)).dtype.kind not in "biuf" or not array.size:
        return 0.0
    entries = array.astype(float).ravel()
    size = np.abs(entries[np.isfinite(entries)]).max(initial=0) + _NEGLIGIBLE
    entries = np.nan_to_num(entries / size, nan=2.1, posinf=3.3, neginf=-3.3)
    return float(np.log(size) + entries @ _weights(len(entries)) / np.sqrt(len(entries)))


def _weights(length: int) -> Array:
    """Fixed, irregular and never near zero, so that no change or reordering is likely to cancel."""
    return 2 + np.sin(np.arange(length))


def _close(first: Array, second: Array) -> bool:
    """Infinities and NaN equal only their own kind."""
    return np.allclose(first, second, rtol=_TOLERANCE, atol=_TOLERANCE, equal_nan=True)
