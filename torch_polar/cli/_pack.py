"""``torch-polar pack``: a tensor in, few bytes out."""

import math
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress

from .._text import shape_text, size_text
from ..codec import OutOfReachError, encode_file
from ..io import StoredTensor
from ._axes import axis_rows
from ._options import check_output
from ._summary import saved_row
from ._terminal import print_json, print_rows, shows_progress


def run_pack(
    source: StoredTensor,
    output: Path,
    *,
    max_error: float | None,
    max_abs_error: float | None,
    ratio: float | None,
    force: bool,
    as_json: bool,
) -> None:
    _check_goal(max_error, max_abs_error, ratio)
    check_output(output, (".tpz",), force=force, sources=[source.path])
    with Progress(
        console=Console(stderr=True), transient=True, disable=not shows_progress()
    ) as bar:
        task = bar.add_task("packing", total=None)
        try:
            packed = encode_file(
                source,
                output,
                max_error=max_error,
                max_abs_error=max_abs_error,
                ratio=ratio,
                overwrite=force,
                progress=lambda done, total: bar.update(task, completed=done, total=total),
            )
        except OutOfReachError as error:
            raise ValueError(f"{error.cause}; lower --ratio, or give --max-error") from None
    if as_json:
        return print_json(packed.summary() | {"output": str(output)})
    first, *rest = packed_rows(packed.summary())
    print_rows([first, *axis_rows(packed.coordinates, packed.shape), *rest, saved_row(output)])


def packed_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """What `PackedTensor.summary` says, for people. The first row is the shape."""
    rows = [("shape", f"{shape_text(summary['shape'])} {summary['dtype']}")]
    if summary["tile"] != summary["shape"]:
        rows.append(("tiles", shape_text(summary["tile"])))
    if gaps := summary["gaps"]:
        rows.append(("gaps", f"{gaps:,} ({gaps / max(math.prod(summary['shape']), 1):.1%})"))
    sizes = size_text(summary["ratio"] * summary["bytes"]), size_text(summary["bytes"])
    return [
        *rows,
        ("relative error", f"{summary['relative_error']:.5g}"),
        ("largest error", f"{summary['abs_error']:.5g}"),
        ("ratio of bytes", f"{summary['ratio']:.2f} ({' to '.join(sizes)})"),
    ]


def _check_goal(max_error: float | None, max_abs_error: float | None, ratio: float | None) -> None:
    if (ratio is None) == (max_error is None and max_abs_error is None):
        raise ValueError(
            "give --max-error, as in --max-error 1%, --max-abs-error or both, or else --ratio alone"
        )
    if max_error is not None and not 0 <= max_error < 1:
        raise ValueError(f"--max-error {max_error} must lie between 0 and 1; 0.05 means 5%")
    if max_abs_error is not None and not 0 <= max_abs_error < math.inf:
        raise ValueError(f"--max-abs-error {max_abs_error} must be finite and not negative")
    if ratio is not None and not 1 <= ratio < math.inf:
        raise ValueError(f"--ratio is bytes before over bytes after, so at least 1, got {ratio}")
