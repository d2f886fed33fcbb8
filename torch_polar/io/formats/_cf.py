"""The CF conventions, which NetCDF, HDF5 and Zarr files share."""

import math
import posixpath
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._coordinates import Axis, Coordinates, as_text, descriptive
from ..arrays import Entry, Listing, Other, Packing, Refusal, StoredTensor, name_of

Attributes = Mapping[str, Any]

# What NetCDF reads where nothing was written. Its guide says to assume none for bytes.
DEFAULT_FILLS = {
    "int16": -32767,
    "uint16": 65535,
    "int32": -2147483647,
    "uint32": 4294967295,
    "int64": -9223372036854775806,
    "uint64": 18446744073709551614,
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
}
_MOST_COORDINATE_BYTES = 2**24
# Attributes that name the variables which only serve this one.
_HELPERS = ("bounds", "climatology", "coordinates", "grid_mapping", "cell_measures")


def variable(
    entry: Entry, name: str, attributes: Attributes, axes: Callable[[], Iterable[Axis]]
) -> Entry:
    """A stored array with its attributes applied."""
    if not isinstance(entry, StoredTensor):
        return entry
    kept = descriptive(attributes)

    def describe() -> Coordinates | None:
        found = tuple(axes())
        return Coordinates(found, name, kept) if kept or any(x.name for x in found) else None

    if entry.dtype.kind == "b":
        return entry.described(describe)
    try:
        return entry.unpacked(Packing.from_cf(attributes, entry.dtype)).described(describe)
    except Refusal as error:
        return Other(f"unreadable: {error}", withheld=True)


def axis(
    name: str, size: int, source: Any, read: Callable[[], Any], attributes: Attributes
) -> Axis:
    """A dimension whose coordinate variable has the shape and dtype of ``source``."""
    characters = len(source.shape) == 2 and source.dtype == "S1"
    large = math.prod(source.shape) * source.dtype.itemsize > _MOST_COORDINATE_BYTES
    # An unlimited dimension may have grown beyond the variable that uses it.
    if large or not (characters or len(source.shape) == 1) or source.shape[0] < size:
        return Axis(name)
    values = np.array(read()[:size])
    if characters:
        values = np.array([as_text(row.tobytes()).rstrip() for row in values])
    elif values.dtype.kind in "iuf":
        values = values.astype(values.dtype.newbyteorder("="))
        packing = Packing.from_cf(attributes, values.dtype)
        scaling = Packing(scale=packing.scale, offset=packing.offset, precision="float64")
        values = replace(scaling, unsigned=packing.unsigned).unpack(values)
    return Axis.of(name, values, attributes)


def helpers(key: str, attributes: Attributes, is_coordinate: bool) -> set[str]:
    """The keys of the coordinates, bounds and the like that a variable names or is."""
    words = " ".join(as_text(attributes[name]) for name in _HELPERS if name in attributes).split()
    folder = posixpath.dirname(f"/{key}")
    keys = {posixpath.normpath(posixpath.join(folder, word)).lstrip("/") for word in words}
    return keys | {key} if is_coordinate else keys - {key}


def mark_auxiliary(found: Listing, keys: set[str]) -> Listing:
    return [
        (route, replace(entry, auxiliary=True))
        if isinstance(entry, StoredTensor) and name_of(route) in keys
        else (route, entry)
        for route, entry in found
    ]


def distinct_names(names: Sequence[str], fallbacks: Sequence[str]) -> list[str]:
    """Names that NetCDF and HDF5 take, no two alike."""
    result: list[str] = []
    for name, fallback in zip(names, fallbacks, strict=True):
        name = "".join(c if c.isprintable() and c != "/" else "_" for c in name).strip()[:60]
        name = name if name[:1].isalnum() else fallback
        while name in result:
            name += "_"
        result.append(name)
    return result
