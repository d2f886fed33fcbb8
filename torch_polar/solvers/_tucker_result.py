"""A Tucker fit as the user gets it."""

import numpy as np
import torch
from torch import Tensor

from ._request import Request
from ._results import TuckerFit
from .data import Scaled
from .engine import Factors, Report


def tucker_result(
    request: Request,
    data: Scaled,
    core: Tensor,
    factors: Factors,
    residual: np.ndarray,
    report: Report,
) -> TuckerFit:
    """``core`` is in the user's units, and the squared error ``residual`` in the data's."""
    errors = data.errors(residual)
    return TuckerFit(
        core=core.view(*request.batch, *core.shape[1:]),
        factors=request.present(request.per_mode(factors)),
        modes=request.modes,
        relative_error=float(data.relative(residual)),
        errors=torch.from_numpy(errors).view(request.batch) if request.batch else None,
        conjugate=request.conjugate,
        coordinates=request.coordinates,
        report=report,
    )
