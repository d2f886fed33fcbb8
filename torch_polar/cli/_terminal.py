"""Everything that the commands print. Text is never taken for markup or escape codes."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from .._text import plain

INTERRUPTED = 130


def note(message: str) -> None:
    """One line on standard error."""
    print(_safe(message, sys.stderr), file=sys.stderr)


def print_lines(text: str) -> None:
    for line in text.split("\n"):
        print(_safe(line, sys.stdout))


def print_rows(rows: Iterable[Sequence[object]]) -> None:
    """Aligned columns, the first in bold. Nothing is wrapped or cut, so a key can be copied."""
    cells = [[_safe(str(cell), sys.stdout) for cell in row] for row in rows]
    widths = [min(60, max(map(cell_len, column))) for column in zip(*cells, strict=True)]
    console = Console(soft_wrap=True)
    for row in cells:
        padded = [c + " " * (w - cell_len(c)) for c, w in zip(row[:-1], widths, strict=False)]
        console.print(Text.assemble((padded[0], "bold"), "  ", "  ".join([*padded[1:], row[-1]])))


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(_finite(record)))


def shows_progress() -> bool:
    return sys.stderr.isatty()


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _safe(text: str, stream: TextIO) -> str:
    encoding = stream.encoding or "utf-8"
    return plain(text).encode(encoding, "backslashreplace").decode(encoding)
