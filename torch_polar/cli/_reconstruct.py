"""``torch-polar reconstruct``: a fit in, its tensor out."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from .._text import shape_text
from ..io import load_fit
from ..io._formats import WRITTEN
from ..io._write import write_tensor
from ._options import check_output
from ._summary import fit_record, saved_row
from ._terminal import print_json, print_rows


def run_reconstruct(source: Path, output: Path, *, force: bool, as_json: bool) -> None:
    check_output(output, WRITTEN, force=force, sources=[source])
    fit = load_fit(source)
    shape, dtype = tuple(fit.shape), fit.factors[0].dtype
    write_tensor(output, shape, dtype, lambda rows: part_of(fit, (rows,)), overwrite=force)
    record = fit_record(fit) | {"output": str(output)}
    if as_json:
        return print_json(record)
    print_rows([("shape", f"{shape_text(shape)} {record['dtype']}"), saved_row(output)])


def part_of(fit: Any, spans: tuple[slice, ...]) -> torch.Tensor:
    """Rebuild only the given slices of the leading modes."""
    if hasattr(fit, "core"):
        return fit.to_tensor(spans)
    spans += (slice(None),) * (len(fit.shape) - len(spans))
    joint = fit.weights.ndim - 1
    factors = [factor[span] for factor, span in zip(fit.factors, spans[joint:], strict=True)]
    return replace(fit, weights=fit.weights[spans[:joint]], factors=factors).to_tensor()
