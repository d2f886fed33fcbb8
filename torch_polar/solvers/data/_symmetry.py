"""Checks that tensors have the structure that they are said to have."""

import torch
from torch import Tensor

from ...linalg import PIECE, energy
from ._interface import total
from ._slabs import Slabs

# Normal matrices cannot be cleaned of noise by averaging, so only gross faults are refused.
_NORMAL = 0.25


def check_structure(tensor: Slabs, structure: str, joint: bool) -> None:
    """Allows the rounding that forming a symmetric tensor leaves, and no more."""
    if structure == "general":
        return
    with tensor.communicator.propagate_errors():
        for span, slab in tensor.pieces():
            stack, first = (slab[0], span.start - tensor.spans[0].start) if joint else (slab, 0)
            if fault := (_abnormal if structure == "normal" else _asymmetric)(stack, structure):
                name = f"tensors[{first + fault[0]}]" if joint else "the tensor"
                raise ValueError(f"{name} is not {structure.replace('herm', 'Herm')}: {fault[1]}")


def _worst(defect: Tensor, whole: Tensor, limit: float) -> tuple[int, float] | None:
    size, index = (defect / whole).nan_to_num(0).sqrt().max(0)
    return (int(index), float(size)) if size > limit else None


def _asymmetric(stack: Tensor, structure: str) -> tuple[int, str] | None:
    modes, hermitian = list(range(1, stack.dim())), structure == "hermitian"
    rows = -(-stack.shape[1] // min(16, -(-stack.numel() // (2 * PIECE))))
    whole, limit = energy(stack), torch.finfo(stack.dtype).eps ** 0.5 / 4
    # One swap and one rotation generate every permutation.
    for permutation in sorted({(2, 1, *modes[2:]), (*modes[1:], 1)}):
        mirrored = stack.mH if hermitian else stack.permute(0, *permutation)
        pieces = zip(stack.split(rows, 1), mirrored.split(rows, 1), strict=True)
        if worst := _worst(total(energy(a - b) for a, b in pieces), whole, limit):
            size = f"by {worst[1]:.3g} of its norm (the asymmetry)"
            return worst[0], (
                f"its conjugate transpose differs from it {size}; use structure='normal' if it "
                "commutes with that, and else (A + Aᴴ)/2"
                if hermitian
                else f"permuting its modes to {tuple(m - 1 for m in permutation)} changes it "
                f"{size}; average it over them all"
            )
    return None


def _abnormal(stack: Tensor, structure: str) -> tuple[int, str] | None:
    square = stack @ stack.mH
    worst = _worst(energy(square - stack.mH @ stack), energy(square), _NORMAL)
    return worst and (
        worst[0],
        f"AAᴴ differs from AᴴA by {worst[1]:.3g} of its norm; use structure='general'",
    )
