"""HDF5 files, and so NetCDF 4 files, with their dimension scales and CF attributes."""

import posixpath
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._coordinates import Axis, as_text
from ..arrays import Branch, Entry, Listing, Other, StoredTensor, flatten, slabs
from . import _cf
from ._hdf5_access import Output, children, dataset_entry, objection, open_file, read_part

# NetCDF 4 makes an empty dataset for a dimension that has no coordinates.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"
_SHADOWED = "_nc4_non_coord_"


def scan(path: Path) -> Listing:
    first_keys: dict[Any, str] = {}
    auxiliary: set[str] = set()

    def members(group: h5py.Group, key: str) -> Iterator[tuple[str, Any]]:
        for name, child in children(group, key):
            if not _is_bare_dimension(child):
                name = name.removeprefix(_SHADOWED)
                yield f"/{name}", (posixpath.join(key, name), child)

    def classify(item: tuple[str, Any]) -> Entry | Branch:
        key, node = item
        if isinstance(node, Other):
            return node
        if (first := first_keys.setdefault(node.id, key)) != key:
            return Other(f"another name for /{first}", target=first)
        if isinstance(node, h5py.Group):
            return Branch(node.id, members(node, key))
        try:
            entry = dataset_entry(path, node)
        except TypeError:
            return Other("a dataset of a type that NumPy does not have")
        if not isinstance(entry, StoredTensor):
            return entry
        attributes, reference = _attributes(node), node.ref
        auxiliary.update(_cf.helpers(key, attributes, "REFERENCE_LIST" in node.attrs))
        default = _cf.DEFAULT_FILLS.get(entry.stored_dtype)
        if default is not None and node.fillvalue == default:
            attributes.setdefault("_FillValue", default)
        name = posixpath.basename(key)
        return _cf.variable(entry, name, attributes, lambda: _axes(path, reference))

    with open_file(path) as file:
        return _cf.mark_auxiliary(flatten(("", file), classify), auxiliary)


def write(path: Path, tensor: StoredTensor, suffix: str) -> None:
    with Output(path) as raw, h5py.File(raw, "w") as file:
        dataset = file.create_dataset("tensor", tensor.shape, tensor.dtype)
        for span, slab in slabs(tensor):
            dataset[span] = slab
        if tensor.has_gaps:
            dataset.attrs["_FillValue"] = np.nan
        if described := tensor.coordinates:
            dataset.attrs.update(described.attributes)
            fallbacks = ["tensor", *(f"mode_{mode}" for mode in range(tensor.ndim))]
            _, *names = _cf.distinct_names(["tensor", *described.names], fallbacks)
            for dimension, name, axis in zip(dataset.dims, names, described.axes, strict=True):
                dimension.label = name
                if axis.values:
                    scale = file.create_dataset(name, data=list(axis.values))
                    scale.attrs.update(axis.attributes)
                    scale.make_scale(name)
                    dimension.attach_scale(scale)


def _attributes(node: h5py.Dataset) -> dict[str, Any]:
    found = {}
    for name in node.attrs:
        with suppress(OSError, TypeError):  # of a type that NumPy does not have
            if not isinstance(value := node.attrs[name], h5py.Empty):
                found[name] = value
    return found


def _is_bare_dimension(node: Any) -> bool:
    is_scale = isinstance(node, h5py.Dataset) and "NAME" in node.attrs
    return is_scale and as_text(_attributes(node).get("NAME")).startswith(_BARE_DIMENSION)


def _axes(path: Path, reference: Any) -> list[Axis]:
    """From the attributes themselves: HDF5's functions for scales trust their layout."""
    with open_file(path) as file:
        node = file[reference]
        attributes = _attributes(node)
        labels, scales = (attributes.get(f"DIMENSION_{name}", ()) for name in ("LABELS", "LIST"))
        axes = []
        for mode, size in enumerate(node.shape):
            name = as_text(labels[mode]) if np.shape(labels) == (node.ndim,) else ""
            attached: Any = np.ravel(scales[mode]) if np.shape(scales)[:1] == (node.ndim,) else ()
            scale = None
            with suppress(IndexError, KeyError, ValueError):  # none, or one that was deleted
                scale = file[attached[0]] if isinstance(attached[0], h5py.Reference) else None
            axes.append(Axis(name) if scale is None else _axis(name, size, scale))
        return axes


def _axis(label: str, size: int, scale: Any) -> Axis:
    name = label or posixpath.basename(as_text(scale.name or ""))
    if objection(scale) or _is_bare_dimension(scale):
        return Axis(name)
    return _cf.axis(name, size, scale, lambda: read_part(scale, ...), _attributes(scale))
