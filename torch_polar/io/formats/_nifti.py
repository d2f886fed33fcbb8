"""NIfTI 1 and 2 images, gzipped or not, with their scaling and geometry, through nibabel."""

import gzip
import io
import json
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._coordinates import Axis, Coordinates, descriptive
from ..arrays import (
    Listing,
    Packing,
    Refusal,
    StoredTensor,
    gzipped,
    mapped,
    optional,
    single,
    slabs,
)

_NAMES = ("i", "j", "k", "time", "", "", "")
_UNITS = {"meter": "m", "mm": "mm", "micron": "µm", "sec": "s", "msec": "ms", "usec": "µs"}
_UNITS |= {"hz": "Hz", "ppm": "ppm", "rads": "rad/s"}
_LONGEST_HEADER = 2**24
_LONGEST_AXIS = 2**20
_NOTE = b"torch_polar coordinates "


def scan(path: Path) -> Listing:
    nibabel = optional("nibabel", "reading NIfTI")
    packed = path.suffix.lower() == ".gz"
    with gzip.open(path) if packed else path.open("rb") as file:
        start = file.read(544)
        kind = nibabel.Nifti2Header if start[4:7] == b"n+2" else nibabel.Nifti1Header
        header = kind(start[: kind.sizeof_hdr], check=False)
        offset = max(int(header.get_data_offset()), kind.single_vox_offset)
        start += file.read(max(0, min(offset, _LONGEST_HEADER) - len(start)))
    shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
    if dtype.names:  # red, green and blue, innermost
        shape, dtype, order = (*shape, len(dtype)), dtype[0], [*range(len(shape))[::-1], len(shape)]
    else:
        order = list(range(len(shape))[::-1])
    entry = (gzipped if packed else mapped)(path, shape, dtype, offset, order)
    if not isinstance(entry, StoredTensor):
        return single(entry)
    slope, intercept = header.get_slope_inter()
    entry = entry.unpacked(Packing(scale=slope or 1, offset=intercept or 0, precision="float64"))
    noted = _noted(start[:offset], shape)
    if noted and noted[1]:
        entry = entry.with_missing()
    described = _coordinates(header, shape)
    if noted:  # other programs keep the comment, but put their geometry in the header
        attributes = descriptive(noted[0].attributes) | described.attributes
        described = replace(noted[0], attributes=attributes)
    return single(entry.described(lambda: described))


def write(path: Path, tensor: StoredTensor, suffix: str) -> None:
    nibabel = optional("nibabel", "writing NIfTI")
    if tensor.ndim > len(_NAMES):
        raise Refusal(f"NIfTI holds at most {len(_NAMES)} modes; write .npy or .h5 instead")
    dtype = np.dtype({"bool": "uint8", "float16": "float32"}.get(tensor.dtype.name, tensor.dtype))
    header = nibabel.Nifti1Header() if max(tensor.shape) < 2**15 else nibabel.Nifti2Header()
    header.set_data_shape(tensor.shape)
    header.set_data_dtype(dtype)
    if described := tensor.coordinates:
        _set_geometry(header, described)
        # NIfTI has no place for names and labels but a comment.
        note = json.dumps({"gaps": tensor.has_gaps, **described.to_json()}).encode()
        header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", _NOTE + note))
    start = io.BytesIO()
    header.write_to(start)
    with (
        path.open("wb") as raw,
        gzip.GzipFile("", "wb", 1, raw, 0) if suffix.endswith(".gz") else nullcontext(raw) as file,
    ):
        file.write(start.getvalue().ljust(int(header.get_data_offset()), b"\0"))
        for _, slab in slabs(tensor, tensor.ndim - 1):
            file.write(slab.astype(dtype, copy=False).tobytes("F"))


def _noted(start: bytes, shape: tuple[int, ...]) -> tuple[Coordinates, bool] | None:
    """What `write` left in a comment, unless another program has changed the shape since."""
    with suppress(ValueError, RecursionError):
        record = json.loads(start.partition(_NOTE)[2].partition(b"\0")[0])
        return Coordinates.from_json(record, shape), record.get("gaps") is True
    return None


def _coordinates(header: Any, shape: tuple[int, ...]) -> Coordinates:
    """Distances along the voxel axes. Where those lie in the scanner is the affine's to say."""
    space = time = "unknown"
    with suppress(KeyError):
        space, time = header.get_xyzt_units()
    steps, axes = header.get_zooms(), []
    for mode, size in enumerate(shape):
        name = _NAMES[mode] if mode < len(steps) else "channel"
        units = _UNITS.get(space if mode < 3 else time) if mode < min(4, len(steps)) else None
        if units and size <= _LONGEST_AXIS:
            values = np.arange(size) * float(steps[mode]) + float(header["toffset"]) * (mode == 3)
            axes.append(Axis.of(name, values, {"units": units}))
        else:
            axes.append(Axis(name))
    geometry = {"voxel_size": [float(abs(step)) for step in steps]}
    for form in ("sform", "qform"):
        with suppress(Exception):  # nibabel has several errors for a form that makes no sense
            matrix, code = getattr(header, f"get_{form}")(coded=True)
            if code:
                geometry[form] = [code, *matrix.ravel().tolist()]
    kept = {name: values for name, values in geometry.items() if np.isfinite(values).all()}
    return Coordinates(tuple(axes), attributes=kept)


def _set_geometry(header: Any, described: Coordinates) -> None:
    """A NIfTI image's own, or else the spacing of the coordinates that are evenly spaced."""
    for form in ("sform", "qform"):
        if np.shape(given := described.attributes.get(form, ())) == (17,):
            getattr(header, f"set_{form}")(np.reshape(given[1:], (4, 4)), int(given[0]))
    steps = described.attributes.get("voxel_size", ())
    if np.shape(steps) != (len(described.axes),):
        steps = [_step(axis) for axis in described.axes]
    header.set_zooms(steps)
    codes = {units: code for code, units in _UNITS.items()}
    space, time = (codes.get(axis.units) for axis in (*described.axes, *[Axis()] * 3)[:4:3])
    spatial = ("meter", "mm", "micron")
    header.set_xyzt_units(space if space in spatial else None, None if time in spatial else time)
    if time and time not in spatial and (values := described.axes[3].values):
        header["toffset"] = 0 if described.axes[3].labelled else values[0]


def _step(axis: Axis) -> float:
    steps = np.diff(axis.values) if axis.values and not axis.labelled else np.empty(0)
    return float(abs(steps[0])) or 1 if steps.size and np.allclose(steps, steps[0], 1e-3, 0) else 1
