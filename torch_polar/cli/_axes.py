"""Modes and their coordinates, in words."""

import importlib
from contextlib import suppress
from typing import Any

from .._coordinates import Axis, Coordinates

_MOST_LABELS = 4


def is_time(axis: Axis) -> bool:
    return " since " in axis.units


def value_text(axis: Axis, value: Any) -> str:
    """A label, a number or, where cftime can tell it, a date."""
    if isinstance(value, str):
        return value
    if is_time(axis):
        with suppress(ImportError, ValueError, OverflowError, TypeError):
            cftime = importlib.import_module("cftime")
            date = cftime.num2date(value, axis.units, axis.attributes.get("calendar", "standard"))
            return (
                str(date.strftime("%Y-%m-%d %H:%M:%S")).removesuffix(":00").removesuffix(" 00:00")
            )
    return str(value) if isinstance(value, int) else f"{value:.6g}"


def shown_units(axis: Axis) -> str:
    """The units, unless the values are shown as dates."""
    dated = is_time(axis) and axis.values and value_text(axis, 0) != "0"
    return "" if dated else axis.units


def axis_rows(coordinates: Coordinates | None, shape: Any) -> list[tuple[str, str]]:
    """A line for the quantity and one for each mode, with the range of its coordinates."""
    if coordinates is None:
        return []
    about = [
        str(coordinates.attributes.get("long_name", "")) or coordinates.name,
        coordinates.units,
    ]
    rows = [("quantity", ", in ".join(filter(None, about)))] if any(about) else []
    if not any(axis.values for axis in coordinates.axes):
        names = (name or f"mode {mode}" for mode, name in enumerate(coordinates.names))
        return rows + [("modes", ", ".join(names))] * any(coordinates.names)
    for mode, (axis, size) in enumerate(zip(coordinates.axes, shape, strict=True)):
        rows.append((f"mode {mode}", f"{axis.name or 'unnamed'} ({size}){_range(axis)}"))
    return rows


def _range(axis: Axis) -> str:
    if not axis.values:
        return ""
    if len(axis.values) <= _MOST_LABELS:
        text = ", ".join(value_text(axis, value) for value in axis.values)
    else:
        first, last = (value_text(axis, axis.values[i]) for i in (0, -1))
        text = f"{first}, ..., {last}" if axis.labelled else f"{first} to {last}"
    return f": {text} {shown_units(axis)}".rstrip()
