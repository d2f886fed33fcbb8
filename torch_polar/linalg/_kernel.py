"""Loads the compiled CPU kernel, and says what is in use."""

import functools
import os
import warnings
from typing import Any

import torch

from . import _binary, _cuda

DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def _load() -> str | None:
    """Load the binary. Returns why that failed, or None."""
    wanted = os.environ.get("TORCH_POLAR_CPU")
    if wanted == "portable":
        return "TORCH_POLAR_CPU=portable is set"
    failure = _binary.load("_cpu")
    if wanted and failure is None:
        use_instruction_set(wanted)
    return failure


def instruction_sets() -> list[str]:
    """The kernel's variants that this processor runs, fastest first."""
    return str(torch.ops.torch_polar._instruction_sets()).split()


def use_instruction_set(name: str) -> None:
    """Make every later call of the process use one variant."""
    if name not in instruction_sets():
        raise ValueError(
            f"this processor cannot run the kernel variant {name!r}; set TORCH_POLAR_CPU to one "
            f"of {', '.join(instruction_sets())} or portable"
        )
    torch.ops.torch_polar._select(instruction_sets().index(name))


_FAILURE = _load()
COMPILED = _FAILURE is None


def instruction_set() -> str:
    """The variant in use."""
    return instruction_sets()[torch.ops.torch_polar._select(-1)] if COMPILED else "portable"


@functools.cache
def warn_once_if_missing() -> None:
    if not COMPILED and os.environ.get("TORCH_POLAR_CPU") != "portable":
        warnings.warn(
            f"torch_polar is using its slower portable path because {_FAILURE}. Install a C++17 "
            "compiler and reinstall the package to get the compiled kernel.",
            RuntimeWarning,
            stacklevel=2,
        )


def kernel_info() -> dict[str, Any]:
    """Say whether the compiled kernel is in use, and with which instruction set.

    Returns:
        A dictionary. ``compiled`` says whether the C++ kernel is loaded, and ``reason`` why not.
        ``cpu`` is the instruction set in use, or ``"portable"``, and ``cpu_available`` lists those
        that this processor runs. ``threads`` is torch's thread count, and ``cuda`` the state of the
        CUDA kernel.

    Example:
        >>> import torch_polar as tp
        >>> isinstance(tp.kernel_info()["compiled"], bool)
        True
    """
    return {
        "compiled": COMPILED,
        "reason": _FAILURE,
        "cpu": instruction_set(),
        "cpu_available": instruction_sets() if COMPILED else [],
        "threads": torch.get_num_threads(),
        "cuda": _cuda.state(),
    }
