import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_polar.linalg import _kernel, _sparse

DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]
compiled = pytest.mark.skipif(not _kernel.COMPILED, reason="checks the compiled loops")


def check_walk(shape, ranks, dtype, mode):
    """Against the dense unfolding and the Kronecker product of the factors."""
    x, mask = torch.randn(shape, dtype=dtype), torch.rand(shape) < 0.6
    indices, values = _sparse.observed(x, mask)
    assert torch.equal(indices.long(), mask.nonzero().mT)
    assert torch.equal(values, x[mask])
    rows = _sparse.grouped(indices, values, mode, shape[mode])
    others = [m for m in range(len(shape)) if m != mode]
    factors = [torch.randn(2, shape[m], ranks[m], dtype=dtype) for m in others]
    model = torch.randn(2, shape[mode], math.prod(ranks) // ranks[mode], dtype=dtype)
    x, mask = (t.movedim(mode, 0).flatten(1) for t in (x, mask))
    for item in range(2):
        kronecker = torch.ones(1, 1, dtype=dtype)
        for factor in factors:
            kronecker = torch.kron(kronecker, factor[item])
        for entries, given_model in (
            (rows, model),
            (rows, None),
            (rows._replace(values=None), model),
        ):
            residual = x * (entries.values is not None)
            if given_model is not None:
                residual = residual - model[item] @ kronecker.T
            residual = residual * mask
            sums, energies = _sparse.walk(entries, factors, given_model)
            each = _sparse.walk(entries, factors, given_model, summed=False)[0]
            for found, expected in (
                (sums, residual @ kronecker.conj()),
                (energies, residual.abs().square().sum(1)),
                (each, residual[mask]),
            ):
                assert (found[item] - expected).norm() <= 200 * torch.finfo(dtype).eps * (
                    expected.norm() + model.norm() * kronecker.norm()
                )


@pytest.mark.parametrize("dtype", DTYPES)
def test_walk_on_every_variant(variant, dtype):
    for rank in (1, 3, 7, 10, 19, 31, 60, 67):
        check_walk((4, 3, 9), (2, 3, rank), dtype, 0)
    check_walk((5, 6), (2, 3), dtype, 1)
    check_walk((3, 4, 2, 3, 4), (2, 3, 1, 2, 3), dtype, 2)


@given(
    st.lists(st.tuples(st.integers(1, 5), st.integers(1, 5)), min_size=2, max_size=4),
    st.sampled_from(DTYPES),
    st.integers(0, 11),
)
def test_walk_on_any_shape(modes, dtype, mode):
    check_walk(*zip(*modes, strict=True), dtype, mode % len(modes))


@compiled
def test_threads_and_pieces_change_no_digit():
    indices = torch.randint(300, (3, 30_000), dtype=torch.int32)
    rows = _sparse.grouped(indices, torch.randn(30_000), 1, 300)
    factors, before = [torch.randn(1, 300, 9) for _ in range(2)], torch.get_num_threads()
    results = []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(_sparse.walk(rows, factors)[0])
    finally:
        torch.set_num_threads(before)
    pieces = [_sparse.walk(piece, factors)[0] for _, piece in rows.pieces(1 << 13)]
    assert len(pieces) > 1
    assert torch.equal(*results)
    assert torch.equal(torch.cat(pieces, 1), results[0])


@compiled
@pytest.mark.parametrize("index", [-1, 4, 2**31 - 1])
@pytest.mark.parametrize("mode", range(3))
def test_an_index_outside_its_mode_is_not_followed(index, mode):
    indices = torch.zeros(3, 2, dtype=torch.int32)
    indices[mode, 1] = index
    with pytest.raises(RuntimeError, match="outside its mode"):
        _sparse.walk(_sparse.grouped(indices, torch.ones(2), 0, 4), [torch.ones(1, 4, 2)] * 2)


@compiled
@pytest.mark.parametrize("starts", [[0, 3], [-1, 1], [2, 1]])
def test_starts_outside_the_entries_are_refused(starts):
    rows = _sparse.Rows(torch.tensor(starts), torch.zeros(1, 2, dtype=torch.int32), None)
    with pytest.raises(RuntimeError, match="starts must rise"):
        _sparse.walk(rows, [torch.ones(1, 4, 2)])
