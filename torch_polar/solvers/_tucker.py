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
    """Tucker decomposition: a small core, and one orthonormal factor for each mode.

    The fit starts from a truncated higher-order SVD (HOSVD), and then minimises the same error as
    higher-order orthogonal iteration (HOOI). It stops when a sweep over the factors lowers the
    squared error by less than ``tol=5e-4`` of itself, unless you give ``gtol``. The guides are
    docs/tucker.md and, for missing entries and sparse tensors, docs/gaps.md.

    Args:
        tensor: A tensor or NumPy array with two or more modes, real or complex. A NumPy memmap, an
            HDF5 dataset or another object with ``shape``, ``dtype`` and slicing is read in slabs.
            In an xarray ``DataArray``, NaN marks a missing entry, and modes may be given by name.
            Masked arrays and the sparse tensors of torch, SciPy and pyttb are taken as they are.
        rank: One int for each of ``modes``, or one int for all. A float is the share of the
            tensor's entries that core and factors may hold, as in tensorly. A dictionary gives the
            modes to compress with their ranks. With ``init``, it may be left out.
        max_error: In place of ``rank``: choose small ranks with at most this relative error. With
            missing entries that may be out of reach, and you then get a warning.
        modes: The modes to compress; all by default, or those of a fit given as ``init``.
        tied: Modes that share one factor, such as ``(0, 1)``, or a list of such groups.
        mask: True or 1 where an entry is known, in any shape that broadcasts to the tensor's. The
            other entries are never used. For a sparse tensor, ``"stored"`` says that the entries
            which it does not store are missing; without it they are zeros.
        holdout: The share of the known entries on which to measure ``held_out_error``. With
            missing entries, ``max_error`` holds out about 0.1 unless this says otherwise.
        method: ``"lmpd"`` updates each factor by polar steps, and ``"hooi"`` by an SVD.
        fixed: Modes whose factor stays as ``init`` gives it.
        batch_dims: How many leading axes index separate tensors, which each get their own fit.
        memory: Bytes to work in, beyond the result. For an array on disk the default is 512 MiB.
        group: A ``torch.distributed`` group. Each process passes its shard of the tensor.
        shard_mode: The mode along which the shards lie, in the order of the processes.
        dtype: The dtype to compute in. By default it is the tensor's, or float64 for integers and
            float32 for half types.
        device: The device to compute on; the tensor's by default.
        **shared: The keywords that every solver takes, such as ``init``, ``starts``, ``tol`` and
            ``max_iter``. They are listed under :func:`maximize`.

    Returns:
        A :class:`TuckerFit`, which unpacks as ``core, factors``. For a tensor of shape
        ``(n₁, …, nₖ)`` at ranks ``(r₁, …, rₖ)``, the core has shape ``(r₁, …, rₖ)``, and factor i
        has shape ``(nᵢ, rᵢ)``.

    Example:
        >>> import torch, torch_polar as tp
        >>> x = torch.einsum("ia,ja,ka->ijk", *torch.randn(3, 20, 2))
        >>> core, factors = tp.tucker(x, (4, 3, 2))
        >>> tuple(core.shape), [tuple(factor.shape) for factor in factors]
        ((4, 3, 2), [(20, 4), (20, 3), (20, 2)])
        >>> fit = tp.tucker(x, max_error=0.01)
        >>> fit.rank, fit.relative_error < 1e-5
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
    """Compress a set of tensors with one set of factors, and a core for each tensor.

    This is also known as multilinear PCA, without the centring. It projects each tensor onto the
    factors, and maximises the weighted sum of the squared norms of the resulting cores.

    Args:
        tensors: A list of tensors of one shape, or their stack along axis 0.
        rank: One int for each mode of a tensor, one int for all, or a share as in :func:`tucker`.
        max_error: In place of ``rank``: choose small ranks with at most this relative error.
        weights: How much each tensor counts: one number ≥ 0 for each. By default all are 1.
        conjugate: False conjugates complex factors, so that their plain transposes project.
        memory: Bytes to work in, as for :func:`tucker`.
        group: A ``torch.distributed`` group. Each process passes its own tensors and weights,
            and gets their cores.
        **shared: The keywords that every solver takes, such as ``init``, ``starts``, ``tol`` and
            ``max_iter``. They are listed under :func:`maximize`.

    Returns:
        A :class:`TuckerFit` whose ``core`` stacks the cores along axis 0. Its ``relative_error`` is
        weighted like the objective.

    Example:
        >>> import torch, torch_polar as tp
        >>> cores, factors = tp.joint_tucker([torch.randn(6, 5, 4) for _ in range(7)], (3, 2, 2))
        >>> tuple(cores.shape)
        (7, 3, 2, 2)
    """
    request = Request.of(
        tensors, shared, group, joint=True, conjugate=conjugate, weights=weights, memory=memory
    )
    return fit_tucker(request, rank, max_error)
