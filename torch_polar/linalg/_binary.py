"""Finds and loads the binaries that setup.py builds."""

from pathlib import Path

import torch

_PACKAGE = Path(__file__).parent.parent


def load(name: str) -> str | None:
    """Register the operators of ``_cpu`` or ``_cuda``. Returns why that failed, or None."""
    binary = next(_PACKAGE.glob(f"{name}.*"), None)
    if binary is None:
        log = _PACKAGE / f"{name}_failure.txt"
        return log.read_text().strip() if log.exists() else "the extension was not built"
    try:
        torch.ops.load_library(str(binary))
    except (OSError, RuntimeError) as error:
        return f"{binary.name} did not load: {error.__cause__ or error}"
    return None
