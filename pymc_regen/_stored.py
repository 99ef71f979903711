"""Typed records as the named arrays that traces, checkpoints and ``adapt=`` callbacks see.

A field that is annotated with a `Key` is stored under it. Keys are public and never change, so
fields may be renamed or reordered. A new field needs a default, which older files then take.
"""

from collections.abc import Mapping
from functools import cache
from inspect import Parameter, signature
from typing import Any, NamedTuple, TypeVar, get_args, get_type_hints

import numpy as np

Record = TypeVar("Record")


class Key(NamedTuple):
    """``dtype`` is that of an array. A scalar field has the type that it is annotated with."""

    name: str
    dtype: type = np.float64


@cache
def _schema(kind: type) -> dict[str, tuple[type, Key]]:
    hints = {f: get_args(h) for f, h in get_type_hints(kind, include_extras=True).items()}
    return {field: hint for field, hint in hints.items() if hint and isinstance(hint[-1], Key)}


def keys(kind: type, prefix: str) -> set[str]:
    return {prefix + key.name for _, key in _schema(kind).values()}


def store(record: object, prefix: str) -> dict[str, np.ndarray]:
    return {
        prefix + key.name: np.asarray(_typed(getattr(record, field), annotation, key))
        for field, (annotation, key) in _schema(type(record)).items()  # type: ignore[arg-type]
    }


def load(
    kind: type[Record], stored: Mapping[str, np.ndarray], prefix: str, **unstored: object
) -> Record:
    """Arrays are copied into the one layout that compiled functions are made for."""
    fields = {}
    for field, (annotation, key) in _schema(kind).items():  # type: ignore[arg-type]
        if prefix + key.name in stored:
            fields[field] = _typed(stored[prefix + key.name], annotation, key)
        elif signature(kind).parameters[field].default is Parameter.empty:
            raise ValueError(
                f"The stored tuning lacks {prefix}{key.name}, so it is damaged or is another "
                "sampler's. Sample again."
            )
    return kind(**fields, **unstored)


def typed(record: Record) -> Record:
    """The record as it would come back from storage."""
    return load(type(record), store(record, ""), "")


def _typed(value: Any, annotation: type, key: Key) -> Any:
    if annotation in (bool, int, float):
        return annotation(value)
    return np.array(value, key.dtype, order="C")
