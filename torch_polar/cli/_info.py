"""``torch-polar info``: what a file holds, or what is installed."""

import platform
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from .. import __version__
from .._coordinates import Coordinates
from .._memory import available_memory
from .._text import shape_text, size_text
from ..io import PackedTensor, StoredTensor, load_fit
from ..io.files import contents, is_fit
from ..io.formats import EXTENSIONS, format_of
from ..linalg import kernel_info
from ._axes import axis_rows
from ._pack import packed_rows
from ._summary import coordinates_record, fit_record, fit_rows, kernel_text
from ._terminal import print_json, print_rows

_Description = tuple[dict[str, Any], Sequence[Sequence[object]]]


def run_info(path: Path | None, reading: dict[str, Any], *, as_json: bool) -> None:
    record, rows = _file(path, reading) if path else _installation()
    if as_json:
        print_json(record)
    else:
        print_rows(rows)


def _installation() -> _Description:
    kernel, memory = kernel_info(), available_memory()
    versions = {
        "torch-polar": __version__,
        "torch": str(torch.__version__),
        "python": platform.python_version(),
    }
    record = {"versions": versions, "kernel": kernel, "memory": memory, "formats": EXTENSIONS}
    return {"kind": "installation", **record}, [
        *versions.items(),
        ("kernel", kernel_text(kernel)),
        ("CUDA kernel", kernel["cuda"]),
        ("free memory", size_text(memory)),
        ("formats", " ".join(EXTENSIONS)),
    ]


def _file(path: Path, reading: dict[str, Any]) -> _Description:
    entries = contents(path, **reading)
    if is_fit(entries):
        record = fit_record(load_fit(path))
        return {"kind": "fit", **record}, fit_rows(record)
    if format_of(path) == ".tpz" and path.is_file():
        packed = PackedTensor(path)
        first, *rest = packed_rows(packed.summary())
        record = packed.summary() | coordinates_record(packed.coordinates)
        return {"kind": "packed", **record}, [
            first,
            *axis_rows(packed.coordinates, packed.shape),
            *rest,
        ]
    if format_of(path) == ".safetensors":
        from ..nn.files import describe_model_file

        if model := describe_model_file(path):
            return {"kind": "model", **model}, _model_rows(model)
    tensors, others = {}, {}
    shown: list[Any] = []
    rows: list[tuple[str, str]] = []
    for key, entry in entries.items():
        if isinstance(entry, StoredTensor):
            tensors[key] = _array_record(entry)
            rows.append((key or path.name, _array_text(entry)))
            described = entry.coordinates
            # The modes in full, but once only where many arrays share them.
            if described and entry.ndim > 1 and not entry.auxiliary and described.axes not in shown:
                shown = [*shown[-20:], described.axes]
                modes = axis_rows(Coordinates(described.axes), entry.shape)
                rows += [(f"  {name}", text) for name, text in modes if name != "modes"]
        else:
            others[key] = entry.description
            rows.append((key or path.name, entry.description))
    return {"kind": "tensors", "tensors": tensors, "other": others}, rows or [(path.name, "empty")]


def _array_record(array: StoredTensor) -> dict[str, Any]:
    marks = {name: True for name in ("is_sparse", "has_gaps") if getattr(array, name)}
    basics = {"shape": array.shape, "dtype": array.stored_dtype}
    return basics | marks | coordinates_record(array.coordinates)


def _array_text(array: StoredTensor) -> str:
    described = array.coordinates or Coordinates(())
    names = ", ".join(name or "unnamed" for name in described.names)
    parts = [
        f"{shape_text(array.shape)} {array.stored_dtype}" + f" ({names})" * any(described.names),
        described.units and f"in {described.units}",
        array.is_sparse and not array.has_gaps and "sparse",
        array.has_gaps and array.ndim > 1 and not array.auxiliary and "may have gaps",
    ]
    return ", ".join(part for part in parts if isinstance(part, str) and part)


def _model_rows(model: dict[str, Any]) -> list[tuple[str, object]]:
    layers = [
        (name, f"{shape_text(x['weight_shape'])} as {x['kind']} of rank {shape_text(x['rank'])}")
        for name, x in model["layers"].items()
    ]
    narrowed = [
        (f"{name}.{key}", f"{shape_text(before)} narrowed to {shape_text(after)}")
        for name, change in model["narrowed"].items()
        for key, (before, after) in change["shapes"].items()
    ]
    return [
        ("model file", f"version {model['version']}"),
        ("parameters", f"{model['parameters']:,}"),
        ("compression ratio", f"{model['compression_ratio']:.2f}"),
        *layers,
        *narrowed,
    ]
