"""``torch-polar reconstruct`` and ``torch-polar compress``: one file in, one file out."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from .._text import plain, shape_text, size_text
from ..io import load_fit
from ..io._formats import EXTENSIONS
from ..io._read import read_state_dict
from ..io._write import write_tensor
from ._options import check_output
from ._summary import fit_record
from ._terminal import print_json, print_lines, print_rows, shows_progress


def run_reconstruct(source: Path, output: Path, *, force: bool, as_json: bool) -> None:
    check_output(output, EXTENSIONS, force=force, sources=[source])
    fit = load_fit(source)
    shape, dtype = tuple(fit.shape), fit.factors[0].dtype
    write_tensor(output, shape, dtype, lambda rows: part_of(fit, (rows,)), overwrite=force)
    record = fit_record(fit) | {"output": str(output)}
    if as_json:
        return print_json(record)
    print_rows([("shape", f"{shape_text(shape)} {record['dtype']}"), _saved(output)])


def part_of(fit: Any, spans: tuple[slice, ...]) -> torch.Tensor:
    """Rebuild only the given slices of the leading modes."""
    if hasattr(fit, "core"):
        return fit.to_tensor(spans)
    spans += (slice(None),) * (len(fit.shape) - len(spans))
    joint = fit.weights.ndim - 1
    factors = [factor[span] for factor, span in zip(fit.factors, spans[joint:], strict=True)]
    return replace(fit, weights=fit.weights[spans[:joint]], factors=factors).to_tensor()


def run_compress(
    source: Path, output: Path, key: str | None, targets: Any, *, force: bool, as_json: bool
) -> None:
    check_output(output, [".safetensors"], force=force, sources=[source])
    key, state = read_state_dict(source, key)
    from ..nn.files import compress_checkpoint

    report = compress_checkpoint(
        state, output, progress=shows_progress(), overwrite=force, **targets
    )
    if as_json:
        return print_json(report.to_dict() | {"key": key, "output": str(output)})
    layers = {plain(name): layer for name, layer in report.layers.items()}
    print_lines(str(replace(report, layers=layers)))
    print_rows([("weights", f"{source} [{key}]" if key else source), _saved(output)])


def _saved(path: Path) -> tuple[str, str]:
    return "saved", f"{path} ({size_text(path.stat().st_size)})"
