"""Bring what an earlier release stored up to the current format, one version at a time.

All that is read passes through here first, so nothing else knows an old format. Files are never
changed by being read.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from pymc_regen._trace import format as fmt

Json: TypeAlias = dict[str, Any]


def current_attrs(attrs: Mapping[Any, Any]) -> Json:
    """The attributes of a group of statistics, or of a skeleton, in the current format."""
    upgraded = dict(attrs)
    for step in _steps_after(attrs):
        upgraded = step(upgraded)
    return upgraded


def current_header(header: Json) -> Json:
    """A checkpoint's header, whose settings are those of a trace, in the current format."""
    attrs = {fmt.FORMAT_ATTR: header[fmt.FORMAT_ATTR], fmt.RUN_ATTR: json.dumps(header)}
    return json.loads(current_attrs(attrs)[fmt.RUN_ATTR]) | {fmt.FORMAT_ATTR: fmt.FORMAT_VERSION}


def _steps_after(attrs: Mapping[Any, Any]) -> list[Callable[[Json], Json]]:
    found = int(attrs.get(fmt.FORMAT_ATTR, 1))
    if found > fmt.FORMAT_VERSION:
        raise ValueError(
            f"This trace is stored in pymc-regen format {found}, and this release reads formats "
            f"up to {fmt.FORMAT_VERSION}. Upgrade pymc-regen."
        )
    return [_STEPS[version] for version in range(found, fmt.FORMAT_VERSION)]


def _from_format_1(attrs: Json) -> Json:
    """Problems were plain text, and a model was known by its values at three probe points."""
    attrs = attrs | {fmt.FORMAT_ATTR: 2}
    if fmt.PROBLEMS_ATTR in attrs:
        texts = json.loads(attrs[fmt.PROBLEMS_ATTR])
        attrs[fmt.PROBLEMS_ATTR] = json.dumps([{"text": text} for text in texts])
    try:
        run = json.loads(attrs[fmt.RUN_ATTR])
        old = run["model"]
        probes = {"terms": old["terms"], "values": old["values"]}
        run["model"] = {"pytensor": old["pytensor"], "shapes": old["shapes"], "probes": probes}
    except (KeyError, TypeError, ValueError):
        return attrs  # absent, or damaged: that is reported if the settings are ever needed
    return attrs | {fmt.RUN_ATTR: json.dumps(run)}


def _from_format_2(attrs: Json) -> Json:
    """No weighted draws were of the target's own tours, which the absent statistic says already."""
    return attrs | {fmt.FORMAT_ATTR: 3}


#: The step that leads on from each released format.
_STEPS = {1: _from_format_1, 2: _from_format_2}
