"""Each compiled operator of the solvers equals its portable twin, on every instruction set."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matrices import DTYPES, orthonormal
from tensors import DOUBLE, low_rank, multiply, random_symmetric

import torch_polar as tp
from torch_polar.linalg import _kernel, _modes, _norms, _subspace, gram, project, truncate_small
from torch_polar.solvers.engine import _acceleration
from torch_polar.solvers.objectives import _diagonal


def portable(monkeypatch):
    for module in (_modes, _norms, _acceleration, _diagonal, _subspace):
        monkeypatch.setattr(module, "on_kernel", lambda x: False)


@given(st.lists(st.integers(1, 19), min_size=1, max_size=3), st.sampled_from(DTYPES), st.data())
def test_products(shape, dtype, data):
    axis, split = data.draw(st.integers(1, len(shape))), data.draw(st.booleans())
    items, starts, rank = (data.draw(st.integers(1, most)) for most in (2, 3, 9))
    order = data.draw(st.permutations(range(len(shape) + 1)))
    x = torch.empty_permuted((items, *shape), order, dtype=dtype).normal_()
    u = torch.randn(items * starts, x.shape[axis], rank, dtype=dtype)
    rows = u.mH.reshape(-1, 1 if split else rank, x.shape[axis])
    expected = [multiply(x[i * items // len(rows)], [m], [axis - 1]) for i, m in enumerate(rows)]
    fibres = x.movedim(axis, 1).reshape(items, x.shape[axis], -1).to(DOUBLE[dtype.is_complex])
    chosen = tp.kernel_info()["cpu"]
    try:
        for name in _kernel.instruction_sets():
            _kernel.use_instruction_set(name)
            found = project(x, u, axis, split)
            torch.testing.assert_close(found, torch.stack(expected), atol=1e-4, rtol=1e-5)
            torch.testing.assert_close(gram(x, axis), fibres @ fibres.mH)
            squares = x.abs().square()
            torch.testing.assert_close(_norms.fibre_energy(x, axis), squares.sum(axis, True))
            torch.testing.assert_close(_norms.energy(x).float(), squares.flatten(1).sum(1).float())
    finally:
        _kernel.use_instruction_set(chosen)
    torch.testing.assert_close(_modes.mode_product(x, rows, axis), torch.stack(expected))


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("size", [1, 2, 7, 32])
def test_small_truncations_find_what_lapack_finds(dtype, size):
    basis = orthonormal(size, size, dtype=dtype)
    spectra = (
        torch.logspace(0, -12, size),
        torch.ones(size),
        torch.arange(size) // 3,
        torch.zeros(size),
    )
    matrices = [torch.randn(size, size, dtype=dtype), torch.ones(size, size, dtype=dtype)]
    matrices += [left * values for values in spectra for left in (basis, torch.eye(size).to(basis))]
    for scale in (1e-100, 1.0):
        x = scale * torch.stack(matrices)
        vectors, core = truncate_small(x, 1, size, None)
        torch.testing.assert_close(vectors @ core / scale, x / scale, atol=1e-13, rtol=0)
        squares = torch.linalg.svdvals(x / scale).square().diag_embed().to(dtype)
        torch.testing.assert_close(core @ core.mH / scale**2, squares, atol=1e-11, rtol=0)


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("shape", [(1, 200, 230), (230, 200, 1), (9, 200, 25), (2, 200, 20)])
def test_a_wide_subspace_moves_alike_in_every_layout(monkeypatch, dtype, shape):
    x, point = torch.randn(1, *shape, dtype=dtype), orthonormal(1, 200, 50, dtype=dtype)
    block = _subspace.Subspace(x, 2, _norms.energy(x).numpy() * 1.1)
    compiled = block.ascent_step(point)
    portable(monkeypatch)
    torch.testing.assert_close(compiled, block.ascent_step(point))


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("noise", [1e-7, 1.0])
@pytest.mark.parametrize("shape", [(9, 8, 7), (40, 5, 4, 3)])
def test_a_run_is_the_same_without_them(monkeypatch, dtype, noise, shape):
    x = low_rank(shape, [3] * len(shape), noise, dtype)

    def runs():
        stop = {"callback": lambda sweep: sweep.number == 8, "gtol": 1e-30}
        return tp.tucker(x, 3, **stop), tp.orthogonal_cp(x, 2, starts=1, init="random", **stop)

    compiled = runs()
    portable(monkeypatch)
    for ours, twin in zip(compiled, runs(), strict=True):
        np.testing.assert_allclose(ours.report.objective, twin.report.objective, rtol=1e-9)
        torch.testing.assert_close(list(ours), list(twin), atol=1e-6, rtol=0)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("order", "symmetric"), [(3, False), (3, True), (4, False), (4, True)])
def test_newtons_step_finds_the_same_maximum_in_a_few_sweeps(monkeypatch, dtype, order, symmetric):
    x = (
        random_symmetric(7, order, dtype)
        if symmetric
        else torch.randn((8, 5, 7, 6)[:order], dtype=dtype)
    )
    top = tp.rank_one(x, symmetric=symmetric)
    near = [u + 0.02 * torch.randn_like(u) for u in top.factors]
    fit = tp.rank_one(x, symmetric=symmetric, init=near)
    assert fit.report.sweeps <= 8
    portable(monkeypatch)
    twin = tp.rank_one(x, symmetric=symmetric, init=near)
    torch.testing.assert_close(fit.to_tensor(), twin.to_tensor(), atol=1e-3, rtol=0)


def test_operators_refuse_what_does_not_match():
    ops, x, u = torch.ops.torch_polar, torch.ones(2, 4, 5), orthonormal(2, 4, 2).float()
    for call in (
        lambda: ops._project(x, u, 2, False),
        lambda: ops._project(x, u.double(), 1, False),
        lambda: ops._project(x, u[:1].expand(3, -1, -1), 1, False),
        lambda: ops._gram(x, 3),
        lambda: ops._truncate(x, 1, 5, None),
        lambda: ops._ascend_subspace(x, 1, u, [1.0] * 3, _subspace.ASCENT_RULE),
        lambda: ops._newton([x], [u[..., :1]], [0.1, 0.1], 3),
        lambda: ops._diagonals(x, u, True),
        lambda: ops._extrapolate([u, u[:1]], None, [1, 1], 6),
    ):
        with pytest.raises(RuntimeError, match=r"match|axis|exceeds"):
            call()
