"""What the modes of a tensor stand for: their names, coordinates or labels, and units."""

import importlib
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._origin import Origin

# Attributes that say what the numbers mean, and so stay true of an approximation.
_KEPT = ("units", "long_name", "standard_name", "calendar", "axis", "positive", "cell_methods")
_EPOCH = "seconds since 1970-01-01"


@dataclass(frozen=True)
class Axis:
    """The name, the coordinates or labels, and the units of one mode of a tensor.

    Attributes:
        name: Such as ``"latitude"``. Empty if it has none.
        values: A number or a label for each index, or None. Dates are numbers, with ``units``
            such as ``"days since 2000-01-01"`` and a ``calendar``, as in the CF conventions.
        attributes: ``units``, ``long_name``, ``calendar`` and the like.
    """

    name: str = ""
    values: tuple[Any, ...] | None = field(default=None, repr=False)
    attributes: dict[str, Any] = field(default_factory=dict)

    @property
    def units(self) -> str:
        """The units of the values, or an empty string."""
        return str(self.attributes.get("units", ""))

    @property
    def labelled(self) -> bool:
        """Whether the values are text."""
        return bool(self.values and isinstance(self.values[0], str))

    @classmethod
    def of(cls, name: Any, values: Any = None, attributes: Mapping[Any, Any] = {}) -> "Axis":
        """From any vector of numbers, dates or labels, and the attributes that came with it."""
        plain, implied = (None, {}) if values is None else _plain_values(np.asarray(values))
        return cls(str(name), plain, descriptive(attributes) | implied)


@dataclass(frozen=True)
class Coordinates:
    """The names, coordinates and units of a tensor's modes, from a file or a ``DataArray``.

    Index it with the name of a mode to get that mode's `Axis`.

    Attributes:
        axes: One for each mode, with a ``name``, ``values``, ``units`` and ``attributes``.
        name: The name of the quantity, such as ``"air_temperature"``.
        attributes: Its ``units``, ``long_name`` and the like, and a NIfTI image's geometry.
        origin: What else the file held, such as its georeferencing, so that ``torch-polar
            reconstruct`` can write a file like it. It does not count when two are compared.

    Example:
        >>> import torch_polar as tp
        >>> axes = tp.io.Axis("site", ("Oslo", "Rome")), tp.io.Axis("year", (2023, 2024))
        >>> cube = tp.io.Coordinates(axes)
        >>> cube.names, cube["site"].values
        (('site', 'year'), ('Oslo', 'Rome'))
        >>> tp.io.Coordinates.from_json(cube.to_json(), (2, 2)) == cube
        True
    """

    axes: tuple[Axis, ...]
    name: str = ""
    attributes: dict[str, Any] = field(default_factory=dict)
    origin: Origin | None = field(default=None, repr=False, compare=False)

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each mode."""
        return tuple(axis.name for axis in self.axes)

    @property
    def units(self) -> str:
        """The units of the tensor's entries, or an empty string."""
        return str(self.attributes.get("units", ""))

    @property
    def voxel_modes(self) -> tuple[int, ...]:
        """The modes that a NIfTI image's geometry is about. Frames may come before them."""
        named = tuple(self.names.index(name) for name in "ijk" if name in self.names)
        return named or tuple(range(len(self.axes)))[:3]

    def __getitem__(self, mode: int | str) -> Axis:
        return self.axes[self.index(mode) if isinstance(mode, str) else mode]

    def index(self, name: str) -> int:
        """The number of the mode of this name."""
        if self.names.count(name) != 1:
            count = "several modes are" if name in self.names else "no mode is"
            raise ValueError(f"{count} named {name!r}; the modes are {self.names}")
        return self.names.index(name)

    @classmethod
    def of_stack(
        cls, first: Axis, layers: Sequence["Coordinates | None"], order: int
    ) -> "Coordinates":
        """Those of tensors of one ``order`` along a new first mode: what they all agree on."""
        each = [layer or cls((Axis(),) * order) for layer in layers]

        def common(values: list[Any], otherwise: Any) -> Any:
            return values[0] if values.count(values[0]) == len(values) else otherwise

        axes = (
            common([x[mode] for x in each], Axis(common([x[mode].name for x in each], "")))
            for mode in range(order)
        )
        shared = {k: common([x.attributes.get(k) for x in each], None) for k in each[0].attributes}
        attributes = {name: value for name, value in shared.items() if value is not None}
        if "i" not in each[0].names:  # nothing would say which modes a NIfTI geometry is about
            attributes = {k: x for k, x in attributes.items() if k not in ("sform", "qform")}
        origin = Origin.common([x.origin for x in each])
        return cls((first, *axes), common([x.name for x in each], ""), attributes, origin)

    @classmethod
    def from_data_array(cls, array: Any) -> "Coordinates":
        """Those of an xarray ``DataArray``: its dimensions, and their own coordinates."""
        axes = (
            Axis.of(name, array.coords[name].values, array.coords[name].attrs)
            if name in array.coords and array.coords[name].ndim == 1
            else Axis.of(name)
            for name in array.dims
        )
        name = "" if array.name is None else str(array.name)
        return cls(tuple(axes), name, descriptive(array.attrs))

    def to_json(self, *, origin: bool = True) -> dict[str, Any]:
        """Dictionaries, lists, strings and finite numbers, for `json.dumps`."""
        axes = [
            {"name": x.name, "values": x.values and list(x.values), "attributes": x.attributes}
            for x in self.axes
        ]
        record = {"name": self.name, "attributes": self.attributes, "axes": axes}
        return record | ({"origin": self.origin.to_json()} if origin and self.origin else {})

    @classmethod
    def from_json(cls, record: Any, shape: Sequence[int]) -> "Coordinates":
        """Undo `to_json`. The record may come from a file, so nothing about it is assumed.

        Raises:
            ValueError: If it does not describe a tensor of this shape.
        """
        name, attributes = _named(record)
        if not isinstance(record.get("axes"), list) or len(record["axes"]) != len(shape):
            raise ValueError(f"the coordinates do not have {len(shape)} axes")
        axes = []
        for item, size in zip(record["axes"], shape, strict=True):
            axis_name, axis_attributes = _named(item)
            values = item.get("values")
            if values is not None and not (_is_vector(values) and len(values) == size):
                raise ValueError(f"an axis does not have {size} numbers or {size} labels")
            axes.append(Axis(axis_name, tuple(values) if values else None, axis_attributes))
        origin = Origin.from_json(record["origin"]) if "origin" in record else None
        return cls(tuple(axes), name, attributes, origin)


def is_data_array(value: Any) -> bool:
    """Whether this is an xarray ``DataArray``, found without importing xarray."""
    return all(hasattr(type(value), name) for name in ("dims", "coords", "attrs", "name", "isel"))


def coordinates_of(value: Any) -> Coordinates | None:
    """The description that a ``DataArray``, a stored tensor or a fit carries."""
    if is_data_array(value):
        return Coordinates.from_data_array(value)
    found = getattr(value, "coordinates", None)
    return found if isinstance(found, Coordinates) else None


def nan_marks_gaps(value: Any) -> bool:
    """Whether the NaN entries of this array are missing values, and not a mistake."""
    return is_data_array(value) or getattr(value, "has_gaps", False) is True


def is_time(axis: Axis) -> bool:
    return " since " in axis.units


def value_text(axis: Axis, value: Any, digits: int = 6) -> str:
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
    return str(value) if isinstance(value, int) else f"{value:.{digits}g}"


def shown_units(axis: Axis) -> str:
    """The units, unless the values are shown as dates."""
    dated = is_time(axis) and axis.values and value_text(axis, 0) != "0"
    return "" if dated else axis.units


def descriptive(attributes: Mapping[Any, Any]) -> dict[str, str]:
    """The attributes that are worth keeping, as text."""
    return {
        name: text for name in _KEPT if name in attributes and (text := as_text(attributes[name]))
    }


def as_text(value: Any) -> str:
    """Files hold text as bytes, as strings, or as an array of one of them."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode().rstrip("\0")
    except UnicodeDecodeError:
        return value.decode("latin-1").rstrip("\0")


def _plain_values(values: np.ndarray) -> tuple[tuple[Any, ...] | None, dict[str, str]]:
    """Python numbers or strings, and the attributes that say how dates were counted."""
    implied: dict[str, str] = {}
    if not values.size:
        return None, implied
    if values.dtype.kind == "M":
        implied = {"units": _EPOCH, "calendar": "proleptic_gregorian"}
        values = (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    elif values.dtype.kind == "m":
        implied, values = {"units": "seconds"}, values / np.timedelta64(1, "s")
    elif all(hasattr(value, "calendar") for value in values):  # cftime's dates
        implied = {"units": _EPOCH, "calendar": values[0].calendar}
        epoch = values[0].replace(
            year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0
        )
        values = np.array([(value - epoch).total_seconds() for value in values])
    if values.dtype.kind == "f":
        finite = np.isfinite(values).all()
        return (tuple(values.astype(float).tolist()), implied) if finite else (None, {})
    return tuple(values.tolist() if values.dtype.kind in "iu" else map(as_text, values)), implied


def _is_number(value: Any) -> bool:
    return (type(value) is int and -(2**63) <= value < 2**64) or (
        type(value) is float and math.isfinite(value)
    )


def _is_vector(values: Any) -> bool:
    return isinstance(values, list) and (
        all(map(_is_number, values)) or all(isinstance(value, str) for value in values)
    )


def _named(record: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(record, dict):
        name, attributes = record.get("name", ""), record.get("attributes", {})
        values = attributes.values() if isinstance(attributes, dict) else [None]
        if isinstance(name, str) and all(_is_vector(x) or _is_vector([x]) for x in values):
            return name, attributes
    raise ValueError("the coordinates have a name or an attribute of the wrong type")
