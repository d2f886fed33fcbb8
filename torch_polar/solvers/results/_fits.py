"""What the solvers return."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._coordinates import Coordinates, coordinates_of
from ..._memory import available_memory
from ..._text import size_text
from ...linalg import mode_products, plain_arithmetic, rank_one_sum
from .._checks import InputError, is_integer
from ..data import as_floating
from ..diagnosis import Diagnosis
from ..engine import Report
from ._at import checked_indices, cp_entries, tucker_entries


@dataclass(kw_only=True, eq=False, repr=False)
class Solution:
    """What :func:`maximize` returns. The fits of the tensor solvers have all its members too.

    Attributes:
        factors: A list of matrices with orthonormal columns, each of shape ``(n, r)``.
        report: How the run went.
    """

    factors: list[Tensor]
    report: Report
    _diagnose: Callable[..., Diagnosis] | None = field(default=None, init=False)

    def diagnose(self, *, gtol: float | None = None, item: Any = None) -> Diagnosis:
        """Say whether this is a local maximum, a saddle or neither, as :func:`diagnose` does.

        For this, a result keeps a reference to the input tensor, and raises an error if that has
        changed. A copy, a saved result and a fit with missing entries cannot diagnose themselves.

        Args:
            gtol: The largest relative gradient that counts as stationary.
            item: For a batch, the index of the tensor to look at.

        Returns:
            The verdict, and the figures behind it.
        """
        if self._diagnose is None:
            raise ValueError(
                "only a fresh fit of an unmasked tensor can diagnose itself; "
                "call torch_polar.diagnose(objective, fit.factors)"
            )
        return self._diagnose(gtol, item)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_diagnose": None}

    def __repr__(self) -> str:
        shapes = [tuple(factor.shape) for factor in self.factors]
        return f"Solution(shapes={shapes}, report={self.report})"


@dataclass(kw_only=True, eq=False, repr=False)
class _Fit(Solution):
    relative_error: float
    errors: Tensor | None = None
    conjugate: bool = True
    coordinates: Coordinates | None = None

    @property
    def worst_error(self) -> float:
        """The largest relative error among the items of a batch."""
        return self.relative_error if self.errors is None else float(self.errors.max())

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def rank(self) -> Any:
        raise NotImplementedError

    def _pair(self) -> tuple[Tensor, list[Tensor]]:
        raise NotImplementedError

    def _bases(self) -> list[Tensor]:
        """The factors that rebuild the tensor."""
        return self.factors if self.conjugate else [factor.conj() for factor in self.factors]

    def _entries(self, indices: Tensor) -> Tensor:
        raise NotImplementedError

    @plain_arithmetic()
    def at(self, indices: Any) -> Tensor:
        """Chosen entries of the fitted tensor, which are all that is computed.

        Args:
            indices: Integers of shape (modes, count), as in a sparse COO tensor. Any shape after
                the first axis is that of the result, and negative indices count from the end.

        Returns:
            The entries, of shape ``(count,)``.

        Example:
            >>> import torch, torch_polar as tp
            >>> tp.tucker(torch.ones(4, 5, 6), 1).at([[0, 3], [1, 4], [2, 5]]).round().tolist()
            [1.0, 1.0]
        """
        indices = checked_indices(indices, self.shape).to(self.factors[0].device)
        return self._entries(indices.reshape(len(indices), -1)).view(indices.shape[1:])

    def _new_data(self, x: Any, modes: Sequence[int]) -> tuple[Tensor, list[Tensor], list[int]]:
        """``x`` with one batch axis, the Uᴴ to match, and their axes. Modes count from the end."""
        names, order, batch = coordinates_of(x), len(self.shape), self.factors[0].shape[:-2]
        x, ends = as_floating(x, "x"), [mode - order for mode in modes]
        if (
            x.dim() < len(batch) - min(ends)
            or x.shape[: len(batch)] != batch
            or any(x.shape[end] != self.shape[end] for end in ends)
        ):
            remedy = f"its sizes must match {self.shape} in the modes {tuple(modes)}, from the end"
            raise InputError("x", f"has shape {tuple(x.shape)}", remedy)
        ours = self.coordinates
        if names and ours and any("" != names.names[end] != ours.names[end] != "" for end in ends):
            raise InputError("x", f"has the modes {names.names}", f"order them as {ours.names}")
        dtype = torch.promote_types(x.dtype, self.factors[0].dtype)
        x = x.to(self.factors[0].device, dtype).reshape(batch.numel(), *x.shape[len(batch) :])
        adjoints = [u.mH.to(dtype).reshape(len(x), *u.shape[:-3:-1]) for u in self._bases()]
        return x, adjoints, [x.dim() + end for end in ends]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._pair())

    def __getitem__(self, index: int) -> Any:
        return self._pair()[index]

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(shape={self.shape}, rank={self.rank}, "
            f"relative_error={self.relative_error:.6g}, report={self.report})"
        )


@dataclass(kw_only=True, eq=False, repr=False)
class TuckerFit(_Fit):
    """A Tucker decomposition, as :func:`tucker` returns it. It unpacks as ``core, factors``.

    Attributes:
        core: The core tensor, with the ranks as its sizes. Along each compressed mode its slices
            are orthogonal to one another and fall in norm, as in a higher-order SVD.
        factors: One ``(n, r)`` matrix for each of ``modes``; ``(*batch, n, r)`` for a batch.
        modes: The axes of the core that have a factor.
        relative_error: ‖A − fit‖ / ‖A‖ in the Frobenius norm, over the known entries.
        errors: The same for each tensor of a batch, or None.
        held_out_error: The same on known entries that a fit of this rank had not seen. It is None
            unless ``holdout`` or, with missing entries, ``max_error`` was given.
        conjugate: If False, conjugate the factors before you rebuild the tensor from the core.
        coordinates: The names, labels and units of the modes, if the input had them.
        report: How the run went.

    Example:
        >>> import torch, torch_polar as tp
        >>> fit = tp.tucker(torch.randn(20, 10, 5), (4, 3, 2))
        >>> fit.shape, fit.rank, round(fit.compression_ratio, 1)
        ((20, 10, 5), (4, 3, 2), 6.9)
        >>> tuple(fit.to_tensor((..., 0)).shape)
        (20, 10)
    """

    core: Tensor
    modes: tuple[int, ...]
    held_out_error: float | None = None

    @property
    def rank(self) -> tuple[int, ...]:
        """The number of columns of each factor."""
        return tuple(factor.shape[-1] for factor in self.factors)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the fitted tensor."""
        sizes = {mode: x.shape[-2] for mode, x in zip(self.modes, self.factors, strict=True)}
        return tuple(sizes.get(mode, size) for mode, size in enumerate(self.core.shape))

    @property
    def compression_ratio(self) -> float:
        """Entries of the tensor for each number in the core and the factors."""
        return math.prod(self.shape) / sum(x.numel() for x in (self.core, *self.factors))

    def _pair(self) -> tuple[Tensor, list[Tensor]]:
        return self.core, self.factors

    def _entries(self, indices: Tensor) -> Tensor:
        return tucker_entries(self.core, dict(zip(self.modes, self._bases(), strict=True)), indices)

    @plain_arithmetic()
    def transform(self, x: Any) -> Tensor:
        """The core of new data in these factors.

        Args:
            x: Its last axes are those of the fitted tensor. Modes without a factor may have any
                size, and more axes may come first.

        Returns:
            ``x`` projected onto the factors, with the ranks as the sizes of the compressed modes.
        """
        x, adjoints, axes = self._new_data(x, self.modes)
        core = mode_products(x, dict(zip(axes, adjoints, strict=True)))
        return core.reshape(*self.factors[0].shape[:-2], *core.shape[1:]).contiguous()

    @plain_arithmetic()
    def to_tensor(self, index: Any = ()) -> Tensor:
        """The fitted tensor, or only its part ``[index]``, which is all that is computed.

        Args:
            index: Ints and slices, with at most one ``...``, such as ``numpy.s_[:, 3]``.

        Raises:
            MemoryError: If the result would not fit in the memory that is free.
        """
        parts = _as_slices(index, self.shape)
        dims = self.factors[0].dim() - 2
        core = self.core[tuple(slice(None) if m in self.modes else s for m, s in enumerate(parts))]
        batch = core.shape[:dims]
        matrices = {}
        for mode, factor in zip(self.modes, self._bases(), strict=True):
            rows = factor[(*parts[:dims], parts[mode])]
            matrices[mode - dims + 1] = rows.reshape(batch.numel(), *rows.shape[-2:])
        shape = [len(range(size)[part]) for size, part in zip(self.shape, parts, strict=True)]
        kept = [size for size, part in zip(shape, parts, strict=True) if part.step is not None]
        _require_room(shape, core, "give to_tensor an index, or use fit.at(indices)")
        if 0 in shape:
            return core.new_empty(kept)
        result = mode_products(core.reshape(batch.numel(), *core.shape[dims:]), matrices)
        return result.reshape(kept).contiguous()


def _require_room(shape: Sequence[int], like: Tensor, remedy: str) -> None:
    needed = math.prod(shape) * like.element_size()
    if needed < 1 << 26:  # asking the system costs more than a small tensor does
        return
    left = torch.cuda.mem_get_info(like.device)[1] if like.is_cuda else available_memory()
    if needed > left:
        raise MemoryError(
            f"a tensor of shape {tuple(shape)} needs {size_text(needed)} of memory, and "
            f"{size_text(left)} is available; {remedy}"
        )


def _as_slices(index: Any, shape: tuple[int, ...]) -> list[slice]:
    """One slice for each axis. That of an int, whose axis is dropped, has no step."""
    parts = list(index) if isinstance(index, tuple) else [index]
    gap = next((i for i, part in enumerate(parts) if part is Ellipsis), len(parts))
    given = parts[:gap] + parts[gap + 1 :]
    if len(given) > len(shape):
        raise IndexError(f"index has {len(given)} entries but the tensor has shape {shape}")
    parts[gap : gap + 1] = [slice(None)] * (len(shape) - len(given))
    slices = []
    for mode, (part, size) in enumerate(zip(parts, shape, strict=True)):
        if isinstance(part, slice):
            slices.append(slice(part.start, part.stop, 1 if part.step is None else part.step))
        elif not is_integer(part):
            raise TypeError(f"index takes ints, slices and one ..., got {part!r}")
        elif -size <= part < size:
            slices.append(slice(part % size, part % size + 1))
        else:
            raise IndexError(f"index {part} is outside mode {mode}, which has size {size}")
    return slices


@dataclass(kw_only=True, eq=False, repr=False)
class CPFit(_Fit):
    """A sum of orthogonal rank-one terms. It unpacks as ``weights, factors``.

    :func:`orthogonal_cp`, :func:`rank_one` and :func:`joint_diagonalize` return it.

    Attributes:
        weights: Shape ``(r,)``, by falling magnitude; ``(tensors, r)`` for a joint fit.
        factors: One ``(n, r)`` matrix for each mode. They are equal if the structure is
            symmetric, and ``[U, Ū]`` if it is Hermitian or normal.
        relative_error: ‖A − fit‖ / ‖A‖ in the Frobenius norm.
        errors: The same for each tensor of a batch, or None.
        structure: ``"general"``, ``"symmetric"``, ``"hermitian"`` or ``"normal"``.
        conjugate: If False, conjugate the factors before you rebuild the tensor from the weights.
        coordinates: The names, labels and units of the modes, if the input had them.
        report: How the run went.

    Example:
        >>> import torch, torch_polar as tp
        >>> weights, factors = fit = tp.orthogonal_cp(torch.randn(6, 5, 4), 2)
        >>> terms = torch.einsum("p,ip,jp,kp->ijk", weights, *factors)
        >>> torch.allclose(fit.to_tensor(), terms, atol=1e-5)
        True
    """

    weights: Tensor
    structure: str = "general"

    @property
    def rank(self) -> int:
        """The number of terms."""
        return self.weights.shape[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the fitted tensor, or of the stack of a joint fit."""
        return (*self.weights.shape[:-1], *(factor.shape[-2] for factor in self.factors))

    @property
    def compression_ratio(self) -> float:
        """Entries of the tensor for each number in the weights and the factors."""
        return math.prod(self.shape) / sum(x.numel() for x in (self.weights, *self.factors))

    def _pair(self) -> tuple[Tensor, list[Tensor]]:
        return self.weights, self.factors

    def _entries(self, indices: Tensor) -> Tensor:
        return cp_entries(self.weights, self._bases(), indices)

    @plain_arithmetic()
    def transform(self, x: Any) -> Tensor:
        """The weights that these factors give to new data.

        Args:
            x: One tensor with the sizes of the fitted modes, or a stack of them along axis 0.

        Returns:
            Shape ``(r,)``, or ``(tensors, r)`` for a stack.
        """
        order = len(self.shape)
        x, adjoints, axes = self._new_data(x, range(order - len(self.factors), order))
        part = mode_products(x, {axes[-1]: adjoints[-1]})
        for adjoint in adjoints[-2::-1]:
            part = torch.einsum("b...ip,bpi->b...p", part, adjoint)
        return part.reshape(*self.factors[0].shape[:-2], *part.shape[1:])

    @plain_arithmetic()
    def to_tensor(self) -> Tensor:
        """The fitted tensor, which is the sum of the weighted terms."""
        _require_room(self.shape, self.weights, "use fit.at(indices)")
        return rank_one_sum(self.weights, self._bases())
