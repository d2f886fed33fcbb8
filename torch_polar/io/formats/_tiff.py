"""TIFF images and stacks, through tifffile. Other files that OME metadata name are not opened."""

import itertools
import logging
import math
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._coordinates import Axis, Coordinates
from ..arrays import (
    MAX_ENTRIES,
    Branch,
    Entry,
    Listing,
    Other,
    Packing,
    Spans,
    StoredTensor,
    check_nesting,
    damaged,
    flatten,
    lengths,
    mapped,
    numeric,
    optional,
    overstated,
    require_memory,
    single,
    slabs,
    stacked,
)

_NAMES = {"T": "time", "Z": "z", "Y": "y", "X": "x", "C": "channel", "S": "channel", "I": "page"}
# tifffile logs these and goes on, with fewer pages or with zeros.
_DAMAGE = re.compile(
    r"invalid (page )?offset.*|corrupted (tag list|file).*|invalid circular.*|failed to reshape.*"
    r"|missing (\d+ frames|data offset)|contains no pages"
)


def scan(path: Path) -> Listing:
    tifffile = optional("tifffile", "reading TIFF")
    alone = {"_multifile": False, "is_mmstack": False, "is_ndtiff": False}
    with _no_damage(), tifffile.TiffFile(path, **alone) as file:
        check_nesting(0, sum(1 for _ in itertools.islice(file.pages, MAX_ENTRIES + 1)))
        if file.is_ome and file.series[0].kind != "ome":
            warnings.warn(
                f"{path} is a part of an OME set; only its own pages are read", stacklevel=1
            )
        lock = threading.Lock()
        entries = [_series(path, file, series, lock) for series in file.series]
    arrays = [entry for entry in entries if isinstance(entry, StoredTensor)]
    if len(entries) == 1:
        return single(entries[0])
    # A stack that was written page by page looks like so many series.
    if len(arrays) == len(entries) and len({(x.shape, x.stored_dtype) for x in arrays}) == 1:
        return single(stacked(path, arrays, Axis("page")))
    return flatten(Branch(path, ((f".series{i}", x) for i, x in enumerate(entries))), lambda x: x)


def write(path: Path, tensor: StoredTensor, suffix: str) -> None:
    tifffile = optional("tifffile", "writing TIFF")
    described = tensor.coordinates
    colour = bool(described and described.names[-1] == "channel") and tensor.shape[-1] in (3, 4)
    page = (
        tensor.shape[-3:]
        if colour and tensor.ndim > 2 and tensor.dtype != bool
        else tensor.shape[-2:]
    )
    parts = [tensor[...]] if page == tensor.shape else (slab for _, slab in slabs(tensor))
    with path.open("wb") as file:
        tifffile.imwrite(
            file,
            (image for part in parts for image in part.reshape(-1, *page))
            if 1 not in page
            else tensor[...],
            shape=tensor.shape,
            dtype=tensor.dtype,
            photometric="rgb" if len(page) == 3 else "minisblack",
            bigtiff=math.prod(tensor.shape) * tensor.dtype.itemsize > 2**31,
            metadata={"coordinates": described.to_json()} if described else {},
            extratags=[("GDAL_NODATA", "s", 0, "nan", True)] * tensor.has_gaps,
        )


@contextmanager
def _no_damage() -> Iterator[None]:
    faults, thread = [], threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        if record.thread == thread and (found := _DAMAGE.search(record.getMessage())):
            faults.append(found[0][:100])
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if faults:
        raise damaged(faults[0])


def _series(path: Path, file: Any, series: Any, lock: Any) -> Entry:
    first, shape = series.keyframe, tuple(series.shape)
    if first.dtype is None:
        return Other("an image whose samples have no NumPy type", withheld=True)
    if series.dataoffset is not None and series.transform is None:
        entry = mapped(path, shape, series.dtype.newbyteorder(file.byteorder), series.dataoffset)
    else:
        entry = _paged(path, file, series, lock)
    if not isinstance(entry, StoredTensor):
        return entry
    if (missing := first.tags.valueof("GDAL_NODATA")) is not None:
        entry = entry.unpacked(Packing(fills=(float(missing.replace(",", ".")),)))
    described = _coordinates(file, series)
    return entry.described(lambda: described)


def _paged(path: Path, file: Any, series: Any, lock: Any) -> Entry:
    """A series whose pages are decoded one by one."""
    shape, pages, size = tuple(series.shape), list(series), file.filehandle.size
    outer = next((m for m in range(len(shape)) if math.prod(shape[:m]) == len(pages)), None)
    if outer is None or any(page is None for page in pages):
        raise damaged("it has fewer pages than its metadata say")
    pieces = [x for page in pages for x in zip(page.dataoffsets, page.databytecounts, strict=False)]
    if any(start + length > size for start, length in pieces):
        raise damaged("a page claims more data than the file holds")
    if claim := overstated(math.prod(shape) * series.dtype.itemsize, size):
        return Other(f"an image that {claim}", withheld=True)
    first = series.keyframe

    def fetch(at: Spans) -> np.ndarray:
        if first.compression not in (1, 8, 32773, 32946) or first.predictor > 2:
            optional("imagecodecs", f"its {getattr(first.compression, 'name', '')} compression")
        require_memory(2 * max(first.size, math.prod(first.chunks)) * series.dtype.itemsize)
        numbers = np.arange(len(pages)).reshape(shape[:outer])[at[:outer]].ravel()
        part = np.empty((len(numbers), *lengths(at[outer:])), series.dtype)
        with lock, _no_damage():
            file.filehandle.open()
            try:
                for index, number in enumerate(numbers):
                    image = pages[number].asarray()
                    image = series.transform(image) if series.transform else image
                    part[index] = image.reshape(shape[outer:])[at[outer:]]
            finally:
                file.filehandle.close()
        return part.reshape(lengths(at))

    return numeric(path, shape, series.dtype, fetch, streams=len(pages) > 1)


def _coordinates(file: Any, series: Any) -> Coordinates:
    if series.kind == "shaped":
        with suppress(LookupError, ValueError, TypeError):  # it is not a file of ours
            record = file.shaped_metadata[file.series.index(series)]["coordinates"]
            return Coordinates.from_json(record, series.shape)
    steps: dict[str, tuple[float, str]] = {}
    with suppress(LookupError, ValueError, TypeError, ZeroDivisionError):
        steps = _steps(file, series)
    axes = []
    for letter, size in zip(series.axes, series.shape, strict=True):
        name = "sample" if letter == "S" and "C" in series.axes else _NAMES.get(letter, "")
        if letter in steps and size <= MAX_ENTRIES:
            step, units = steps[letter]
            axes.append(Axis.of(name, np.arange(size) * step, {"units": units}))
        else:
            axes.append(Axis(name))
    return Coordinates(tuple(axes))


def _steps(file: Any, series: Any) -> dict[str, tuple[float, str]]:
    """The distance between neighbours along each axis, with its units."""
    steps = {}
    if series.kind == "ome":
        tag = re.findall(r"<(?:\w+:)?Pixels\s[^>]*", file.ome_metadata)[file.series.index(series)]
        given = dict(re.findall(r'(\w{1,40})="([^"]*)"', tag))
        names = {x: (f"PhysicalSize{x}", "µm") for x in "XYZ"} | {"T": ("TimeIncrement", "s")}
        for letter, (name, units) in names.items():
            if name in given:
                steps[letter] = float(given[name]), given.get(f"{name}Unit", units)
    elif series.kind == "imagej":
        given = file.imagej_metadata
        units = str(given.get("unit", "")).replace("\\u00B5", "µ")
        if units:
            across, down = series.keyframe.resolution
            steps = {"X": (1 / across, units), "Y": (1 / down, units)}
        if units and "spacing" in given:
            steps["Z"] = float(given["spacing"]), units
        if "finterval" in given:
            steps["T"] = float(given["finterval"]), str(given.get("tunit", "s"))
    return steps
