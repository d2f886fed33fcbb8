"""Optimisation under orthogonality constraints for PyTorch, real and complex.

Names load on first use, so that ``torch-polar --help`` answers without importing torch.
"""

import importlib as _importlib
import sys as _sys
import typing as _typing

__version__ = "0.2.0"

if _typing.TYPE_CHECKING:
    from . import io, nn
    from .geometry import Stiefel, StiefelParameter, orthogonal, remove_orthogonal
    from .linalg import Alignment, align, kernel_info, polar, polar_factor, tenalg_backend
    from .nn import compress, distill, load_model, load_pretrained, save_model
    from .optim import StiefelPolarOptimizer
    from .solvers import (
        ConvergenceWarning,
        CPFit,
        Diagnosis,
        InputError,
        Report,
        Solution,
        StopReason,
        Sweep,
        TuckerFit,
        Verdict,
        diagnose,
        joint_diagonalize,
        joint_tucker,
        maximize,
        orthogonal_cp,
        rank_one,
        tucker,
    )

__all__ = [
    "Alignment",
    "CPFit",
    "ConvergenceWarning",
    "Diagnosis",
    "InputError",
    "Report",
    "Solution",
    "Stiefel",
    "StiefelParameter",
    "StiefelPolarOptimizer",
    "StopReason",
    "Sweep",
    "TuckerFit",
    "Verdict",
    "align",
    "compress",
    "diagnose",
    "distill",
    "io",
    "joint_diagonalize",
    "joint_tucker",
    "kernel_info",
    "load_model",
    "load_pretrained",
    "maximize",
    "nn",
    "orthogonal",
    "orthogonal_cp",
    "polar",
    "polar_factor",
    "rank_one",
    "remove_orthogonal",
    "save_model",
    "tenalg_backend",
    "tucker",
]

# Cheapest first: a name is looked up in each until one exports it.
_LAYERS = ("linalg", "solvers", "geometry", "optim", "nn", "io")


def __getattr__(name: str) -> _typing.Any:
    if name in _LAYERS:
        return _importlib.import_module(f".{name}", __name__)
    if name in __all__:
        for layer in map(__getattr__, _LAYERS):
            if name in layer.__all__:
                globals()[name] = getattr(layer, name)
                return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if "torch" in _sys.modules:
    # Costs nothing now, and registers the operators that an exported program may name.
    __getattr__("linalg")
