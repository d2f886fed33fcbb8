"""Tucker decomposition of one tensor or of a set: the public functions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from typing_extensions import Unpack

from .._coordinates import coordinates_of
from ..linalg import plain_arithmetic
from ._checks import check_choice
from ._request import Request
from .data import as_modes, unmasked
from .engine import Shared
from .fitters import fit_tucker
from .results import TuckerFit


@plain_arithmetic()
def tucker(
    tensor: Any,
    rank: int | float | Sequence[int] | Mapping[Any, int] | None = None,
    *,
    max_error: float | None = None,
    modes: Sequence[int | str] | None = None,
    tied: Sequence[Any] = (),
    mask: Any = None,
    holdout: float | None = None,
    method: str = "lmpd",
    fixed: Sequence[int] = (),
    batch_dims: int = 0,
    memory: int | None = None,
    group: Any = None,
    shard_mode: int = 0,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    **shared: Unpack[Shared],
) -> TuckerFit:
    """Approximate a tensor by a small core and one orthonormal factor for each mode.

    Args:
        tensor: A tensor or NumPy array of order 2 or more, real or complex. A NumPy memmap, an
            HDF5 dataset or a like object with ``shape``, ``dtype`` and slicing is read in slabs.
            Of an xarray ``DataArray``, NaN entries are missing, and modes may be given by name.
            Masked arrays and the sparse tensors of torch, SciPy and pyttb are taken as they are.
        rank: One int for each of ``modes``, one int for all, or a float: the share of the
            tensor's entries that core and factors may hold, as in tensorly. A dictionary
            gives the modes to compress with their ranks.
        max_error: In place of ``rank``: choose small ranks with at most this relative error.
        modes: The modes to compress; all by default, or those of a fit given as ``init``.
        tied: Modes that share one factor, such as ``(0, 1)``, or a list of such groups.
        mask: True or 1 where an entry is observed; it may broadcast. The other entries are never
            used. For a sparse tensor, ``"stored"`` makes them missing, where else they are zeros.
        holdout: The share of the observed entries on which to measure ``held_out_error``. With
            missing entries, ``max_error`` holds out about 0.1 unless this says otherwise.
        method: ``"lmpd"`` takes polar steps; ``"hooi"`` takes an SVD for each block.
        fixed: Modes whose factor stays as ``init`` gives it.
        batch_dims: So many leading axes index separate tensors, which are fitted together.
        memory: Bytes to work in, beyond the result. For an array on disk the default is 512 MiB.
        group: A ``torch.distributed`` group. Each process passes its shard of the tensor.
        shard_mode: The mode along which the shards lie, in the order of the processes.
        dtype: To compute in. By default the tensor's; float64 for integers, float32 for half.
        device: To compute on; the tensor's by default.
        **shared: See :func:`maximize`. Sweeps stop on progress, at ``tol=5e-4``, unless ``gtol``
            is given. With ``init``, ``rank`` may be left out.

    Example:
        >>> x = torch.einsum("ia,ja,ka->ijk", *torch.randn(3, 20, 2))
        >>> core, factors = fit = tucker(x, max_error=0.01)
        >>> tuple(core.shape), fit.relative_error < 1e-5
        ((2, 2, 2), True)
    """
    init, (tensor, known) = shared.get("init"), unmasked(tensor)
    if modes is None and isinstance(rank, Mapping):
        modes = list(rank)
    elif modes is None and isinstance(init, TuckerFit) and len(init.shape) == len(np.shape(tensor)):
        modes = init.modes
    layout = {"modes": modes, "tied": tied, "batch_dims": batch_dims, "shard_mode": shard_mode}
    storage = {"memory": memory, "dtype": dtype, "device": device}
    gaps = {"masks": [x for x in (known, mask) if x is not None], "holdout": holdout}
    request = Request.of(tensor, shared, group, **layout, **storage, **gaps)  # type: ignore[arg-type]
    with request.communicator.propagate_errors():
        check_choice("method", method, ("lmpd", "hooi"))
        if method == "hooi" and (request.options.shift != "auto" or tied):
            raise ValueError("HOOI has no shift and no tied modes; use method='lmpd'")
        fixed = as_modes(fixed, len(request.source.shape), "fixed", coordinates_of(tensor))
    return fit_tucker(request, rank, max_error, fixed, method == "hooi")


@plain_arithmetic()
def joint_tucker(
    tensors: Any,
    rank: int | float | Sequence[int] | None = None,
    *,
    max_error: float | None = None,
    weights: Any = None,
    conjugate: bool = True,
    memory: int | None = None,
    group: Any = None,
    **shared: Unpack[Shared],
) -> TuckerFit:
    """Compress a set of tensors with one set of factors, and a core for each.

    Maximises Σ_ℓ α_ℓ ‖A_ℓ ×₁ U₁† ⋯ ×_d U_d†‖². The fit's ``core`` stacks the cores along axis 0,
    and its ``relative_error`` is weighted like the objective.

    Args:
        tensors: A list of tensors of one shape, or their stack.
        rank: As for :func:`tucker`, like ``max_error`` and ``memory``.
        weights: The paper's α, one number ≥ 0 for each tensor.
        conjugate: Whether † is the conjugate transpose or the plain one.
        group: A ``torch.distributed`` group. Each process passes its own tensors and weights,
            and gets their cores.
        **shared: See :func:`maximize`.

    Example:
        >>> cores, factors = joint_tucker([torch.randn(6, 5, 4) for _ in range(7)], (3, 2, 2))
        >>> tuple(cores.shape)
        (7, 3, 2, 2)
    """
    request = Request.of(
        tensors, shared, group, joint=True, conjugate=conjugate, weights=weights, memory=memory
    )
    return fit_tucker(request, rank, max_error)
