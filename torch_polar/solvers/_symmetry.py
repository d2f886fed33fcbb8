"""Checks that tensors are as symmetric as they are said to be."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg._norms import PIECE, energy
from ._slabs import total


def check_symmetric_shape(shape: Sequence[int], structure: str) -> None:
    if structure == "hermitian" and len(shape) != 2:
        raise ValueError(
            f"structure='hermitian' takes matrices, got shape {tuple(shape)}; "
            "for higher orders use 'symmetric'"
        )
    if structure != "general" and len(set(shape)) > 1:
        raise ValueError(f"a {structure} tensor has equal sizes, got shape {tuple(shape)}")


def check_symmetry(stack: Tensor, structure: str, joint: bool) -> None:
    """Allows the rounding that forming a symmetric tensor leaves, and no more."""
    if structure == "general":
        return
    modes = list(range(1, stack.dim()))
    # One swap and one rotation generate every permutation.
    permutations = {(2, 1, *modes[2:]), (*modes[1:], 1)}
    rows = -(-stack.shape[1] // min(16, -(-stack.numel() // (2 * PIECE))))
    whole = energy(stack)
    for permutation in sorted(permutations):
        mirrored = stack.permute(0, *permutation)
        mirrored = mirrored.conj() if structure == "hermitian" else mirrored
        pieces = zip(stack.split(rows, 1), mirrored.split(rows, 1), strict=True)
        asymmetry = (total(energy(a - b) for a, b in pieces) / whole).nan_to_num(0).sqrt()
        worst = int(asymmetry.argmax())
        if asymmetry[worst] > torch.finfo(stack.dtype).eps ** 0.5 / 4:
            name = f"tensors[{worst}]" if joint else "the tensor"
            remedy = "use (A + Aᴴ)/2" if structure == "hermitian" else "average it over them all"
            change = (
                "its conjugate transpose differs from it"
                if structure == "hermitian"
                else f"permuting its modes to {tuple(m - 1 for m in permutation)} changes it"
            )
            raise ValueError(
                f"{name} is not {structure.replace('herm', 'Herm')}: {change} by "
                f"{asymmetry[worst]:.3g} of its norm (the asymmetry); {remedy}"
            )
