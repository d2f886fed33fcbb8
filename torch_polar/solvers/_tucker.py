"""Tucker decomposition of one tensor or of a set: the public functions."""

from collections.abc import Sequence
from typing import Any

import torch
from typing_extensions import Unpack

from ._data import Data
from ._inputs import as_modes, as_weights, stacked
from ._options import Options, Shared, check_choice, check_count, plain_arithmetic
from ._results import TuckerFit
from ._sources import Cutter, Source
from ._team import Team
from ._tucker_problem import TuckerProblem


@plain_arithmetic()
def tucker(
    tensor: Any,
    rank: int | float | Sequence[int] | None = None,
    *,
    max_error: float | None = None,
    modes: Sequence[int] | None = None,
    mask: Any = None,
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
        rank: One int for each of ``modes``, one int for all, or a float: the share of the
            tensor's entries that core and factors may hold, as in tensorly.
        max_error: In place of ``rank``: choose small ranks with at most this relative error.
        modes: The modes to compress; all by default.
        mask: True or 1 where an entry is observed. The other entries are never used.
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
    team = Team(group)
    with team.together():
        options = Options.of(shared)
        check_choice("method", method, ("lmpd", "hooi"))
        if method == "hooi" and options.shift != "auto":
            raise ValueError("HOOI has no shift; leave it out, or use method='lmpd'")
        check_count("batch_dims", batch_dims, 0)
        if batch_dims and (group, memory, max_error, options.starts or 1) != (None, None, None, 1):
            raise ValueError("a batch takes no group, memory, max_error or starts; give it a rank")
        source = Source(tensor, "tensor", batch_dims)
        order = len(source.shape)
        modes = as_modes(range(batch_dims, order) if modes is None else modes, order)
        if not modes or min(modes) < batch_dims:
            raise ValueError(f"modes must name some of the modes {batch_dims} to {order - 1}")
        fixed = as_modes(fixed, order, "fixed")
        (cut,) = as_modes([shard_mode], order, "shard_mode")
        cutter = Cutter(source, dtype, device, memory, None if group is None else cut)
        observed = None if mask is None else Source(mask, "mask", batch_dims, 0)
        if observed is not None and observed.shape != source.shape:
            raise ValueError(f"mask has shape {observed.shape}, but the tensor {source.shape}")
    team.require_equal("method and use of a mask", (method, mask is None))
    problem = TuckerProblem(cutter, team, rank, max_error, modes, fixed, options)
    data = Data(
        cutter.cut(source, team),
        None if observed is None else cutter.cut(observed, team, torch.bool),
        remedy="to leave them out, pass mask=, True where the tensor is observed",
    )
    return problem.fit(data, hooi=method == "hooi")


@plain_arithmetic()
def joint_tucker(
    tensors: Any,
    rank: int | float | Sequence[int] | None = None,
    *,
    max_error: float | None = None,
    weights: Any = None,
    conjugate: bool = True,
    group: Any = None,
    **shared: Unpack[Shared],
) -> TuckerFit:
    """Compress a set of tensors with one set of factors, and a core for each.

    Maximises Σ_ℓ α_ℓ ‖A_ℓ ×₁ U₁† ⋯ ×_d U_d†‖². The fit's ``core`` stacks the cores along axis 0,
    and its ``relative_error`` is weighted like the objective.

    Args:
        tensors: A list of tensors of one shape, or their stack.
        rank: As for :func:`tucker`, like ``max_error``.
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
    team = Team(group)
    with team.together():
        options = Options.of(shared)
        source = Source(stacked(tensors), "the stack of tensors", least_order=3)
        alpha = as_weights(weights, source.shape[0])
        cutter = Cutter(source, None, None, None, 0)
    team.require_equal("conjugate and use of weights", (conjugate, alpha is None))
    modes = tuple(range(1, len(source.shape)))
    problem = TuckerProblem(cutter, team, rank, max_error, modes, (), options, conjugate, True)
    plain = cutter.cut(source, team)
    if alpha is None:
        return problem.fit(Data(plain))
    if not team.sum(alpha.sum()):
        raise ValueError("weights are all zero; at least one must be positive")
    roots = alpha.sqrt().to(plain.device, plain.dtype.to_real()).view(-1, *[1] * len(modes))
    first = cutter.offset
    weighted = plain.map(lambda span, slab: slab * roots[span.start - first : span.stop - first])
    return problem.fit(Data(weighted), unweighted=plain)
