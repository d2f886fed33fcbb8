"""Polar decomposition and mode products.

Users get the names that ``torch_polar`` itself exports. The rest is for the other packages.
"""

from ._align import Alignment, align
from ._cuda import step as cuda_step
from ._dispatch import factor, on_cuda_kernel, on_kernel
from ._kernel import DTYPES, kernel_info
from ._modes import (
    gram,
    is_small,
    khatri_rao,
    memory_order,
    mode_product,
    mode_products,
    outer_square,
    project,
    rank_one_sum,
    reduction,
    unfold,
)
from ._norms import PIECE, all_finite, as_real, energy, fibre_energy, real_dot, squares
from ._polar import polar, polar_factor
from ._portable import inner
from ._precision import at_least_single, doubled, plain_arithmetic
from ._random import gaussian, nudged
from ._registry import is_plain
from ._sparse import Rows, grouped, observed, walk
from ._step import Move, least_shift, polar_step
from ._subspace import ASCENT_RULE, Subspace, eigenvectors, truncate_small
from ._tangent import measure, tangent
from ._tenalg import kernel_mode_dot, tenalg_backend
from ._transfers import Reading, to_device, to_host

__all__ = [
    "ASCENT_RULE",
    "DTYPES",
    "PIECE",
    "Alignment",
    "Move",
    "Reading",
    "Rows",
    "Subspace",
    "align",
    "all_finite",
    "as_real",
    "at_least_single",
    "cuda_step",
    "doubled",
    "eigenvectors",
    "energy",
    "factor",
    "fibre_energy",
    "gaussian",
    "gram",
    "grouped",
    "inner",
    "is_plain",
    "is_small",
    "kernel_info",
    "kernel_mode_dot",
    "khatri_rao",
    "least_shift",
    "measure",
    "memory_order",
    "mode_product",
    "mode_products",
    "nudged",
    "observed",
    "on_cuda_kernel",
    "on_kernel",
    "outer_square",
    "plain_arithmetic",
    "polar",
    "polar_factor",
    "polar_step",
    "project",
    "rank_one_sum",
    "real_dot",
    "reduction",
    "squares",
    "tangent",
    "tenalg_backend",
    "to_device",
    "to_host",
    "truncate_small",
    "unfold",
    "walk",
]
