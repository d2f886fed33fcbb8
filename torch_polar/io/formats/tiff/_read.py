"""The series of a TIFF file, and what their axes mean. No file that OME metadata name is opened."""

import itertools
import threading
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...._compat import ONE_TIFF_FILE
from ...._coordinates import Axis, Coordinates
from ...arrays import (
    MAX_ENTRIES,
    Branch,
    Entry,
    Listing,
    Other,
    StoredTensor,
    check_nesting,
    flatten,
    optional,
    single,
    stacked,
)
from . import _geo, _imagej, _ome, _samples, _tags
from ._pages import no_damage, pixels

_NAMES = {"T": "time", "Z": "z", "Y": "y", "X": "x", "C": "channel", "S": "channel", "I": "page"}
_ALONE = {**ONE_TIFF_FILE, "is_mmstack": False, "is_ndtiff": False}
_LONGEST_AXIS = 2**20


def scan(path: Path) -> Listing:
    tifffile = optional("tifffile", "reading TIFF")
    with no_damage(), tifffile.TiffFile(path, **_ALONE) as file:
        check_nesting(0, sum(1 for _ in itertools.islice(file.pages, MAX_ENTRIES + 1)))
        ome = _ome.for_any_name(file.ome_metadata) if file.is_ome else None
    with no_damage(), tifffile.TiffFile(path, omexml=ome, **_ALONE) as file:
        if file.is_ome and file.series[0].kind != "ome":
            warnings.warn(
                f"{path} is a part of an OME set; only its own pages are read", stacklevel=1
            )
        lock = threading.Lock()
        entries = [
            _series(path, file, *x, lock) for x in zip(file.series, _ome.carry(file), strict=True)
        ]
        mask = _tags.mask_of(file, file.series[0]) if entries else None
    arrays = [entry for entry in entries if isinstance(entry, StoredTensor)]
    if mask is not None and len(arrays) == 2:
        letters = file.series[0].axes.ljust(arrays[0].ndim, "S")
        seen = replace(arrays[1], auxiliary=True)
        return [((".series0",), _samples.masked(arrays[0], letters, seen)), ((".series1",), seen)]
    if len(entries) == 1:
        return single(entries[0])
    # A stack that was written page by page looks like so many series.
    if len(arrays) == len(entries) and len({(x.shape, x.stored_dtype) for x in arrays}) == 1:
        return single(stacked(path, arrays, Axis("page")))
    return flatten(Branch(path, ((f".series{i}", x) for i, x in enumerate(entries))), lambda x: x)


def _series(path: Path, file: Any, series: Any, ome: str | None, lock: Any) -> Entry:
    first = series.keyframe
    if first.dtype is None:
        return Other("an image whose samples have no NumPy type", withheld=True)
    entry = pixels(path, file, series, lock)
    if not isinstance(entry, StoredTensor):
        return entry
    # A microscope's palette only says how to show intensities. Any other gives the colours.
    paletted = first.photometric == _tags.PALETTE and np.ndim(first.colormap) == 2
    expanded = paletted and series.kind not in ("imagej", "ome", "lsm") and "S" not in series.axes
    noted = None
    with suppress(LookupError, ValueError, TypeError):  # it is not a file of ours
        record = _tags.shaped_metadata(file, series)["coordinates"]
        noted = Coordinates.from_json(record, entry.shape + (3,) * expanded)
    details, origin = _tags.carry(file, series, ome, expanded=expanded, noted=noted is not None)
    nodata = details["_layout"].get("nodata")
    letters, resolution = series.axes + "S" * expanded, first.resolution
    shape, stored, colormap = entry.shape + (3,) * expanded, entry, first.colormap

    def describe() -> Coordinates:
        described = noted or _coordinates(details, letters, shape, resolution)
        return replace(
            described, origin=_samples.with_used(origin, stored, colormap) if expanded else origin
        )

    if expanded:
        return _samples.coloured(entry, colormap, _geo.fills(nodata)).described(describe)
    packing = _geo.packing(details.get("GDAL metadata"), nodata, shape, letters)
    return entry.unpacked(packing).described(describe)


def _coordinates(
    details: dict[str, Any], letters: str, shape: tuple[int, ...], resolution: Any
) -> Coordinates:
    sizes, layout = dict(zip(letters, shape, strict=True)), details["_layout"]
    known: dict[str, Axis] = {}
    attributes: dict[str, Any] = {}
    steps, labels = {}, {}
    with suppress(LookupError, ValueError, TypeError, ZeroDivisionError):
        if "OME metadata" in details:
            labels["C"] = _ome.channels(details["OME metadata"])
            steps = _ome.steps(details["OME metadata"])
        elif "ImageJ metadata" in details:
            steps = _imagej.steps(details["ImageJ metadata"], resolution)
    if "georeferencing" in details and max(sizes.get(x, 0) for x in "YX") <= _LONGEST_AXIS:
        (tags,) = details["georeferencing"]
        known, attributes = _geo.place(tags, sizes.get("Y", 1), sizes.get("X", 1))
    metadata, bands = details.get("GDAL metadata"), sizes.get("S", 1)
    labels["S"] = _geo.per_band(metadata, "description", bands)
    if layout["photometric"] == _tags.CMYK and bands == 4:
        labels["S"] = list("CMYK")
    if len(units := set(_geo.per_band(metadata, "unittype", bands))) == 1 and all(units):
        attributes["units"] = units.pop()
    axes = []
    for letter, size in zip(letters, shape, strict=True):
        name = "sample" if letter == "S" and "C" in letters else _NAMES.get(letter, "")
        names = labels.get(letter, [])
        if letter in steps and size <= MAX_ENTRIES:
            step, unit = steps[letter]
            axes.append(Axis.of(name, np.arange(size) * step, {"units": unit}))
        elif all(names) and len(set(names)) == len(names) == size:
            axes.append(Axis.of(name, names))
        else:
            axes.append(known.get(letter, Axis(name)))
    return Coordinates(tuple(axes), attributes=attributes)
