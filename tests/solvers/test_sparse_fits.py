import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from tensorly import tucker_to_tensor
from tensorly.decomposition import tucker
from tensors import DOUBLE, assert_rises, low_rank, random_symmetric, true_error

import torch_polar as tp
from torch_polar._communicator import ALONE
from torch_polar.solvers.data import Given, Layout, _sparse

pytestmark = pytest.mark.filterwarnings("ignore:Sparse .* (beta|disabled)")


def coo(indices, values, shape, checked=True):
    return torch.sparse_coo_tensor(indices, values, shape, check_invariants=checked)


def thinned(shape, dtype=torch.float64):
    return low_rank(shape, (3,) * len(shape), 0.1, dtype) * (torch.rand(shape) < 0.5)


def assert_same(fit, expected):
    torch.testing.assert_close(fit.to_tensor(), expected.to_tensor(), atol=1e-7, rtol=0)
    assert fit.relative_error == pytest.approx(expected.relative_error, rel=1e-10)


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize(
    "options",
    [
        {"rank": (3, 2, 3)},
        {"rank": 3, "method": "hooi"},
        {"rank": 3, "shift": 0.01},
        {"rank": 3, "starts": 3},
        {"rank": (3, 12, 2)},
        {"rank": 3, "modes": (2, 0)},
        {"rank": 2, "tied": (0, 1)},
    ],
)
def test_tucker_equals_the_dense_fit(dtype, options):
    x = thinned((12, 12, 9), dtype)
    fit = tp.tucker(x.to_sparse(), gtol=1e-10, **options)
    assert_same(fit, tp.tucker(x, gtol=1e-10, **options))


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("options", [{}, {"shift": 0.01}, {"starts": 2}])
def test_without_forming_the_unfolding(dtype, options, monkeypatch):
    x = thinned((8, 7, 9, 6), dtype)
    expected = tp.tucker(x, 3, gtol=1e-10)
    monkeypatch.setattr(_sparse, "MOST_UNFOLDED", 0)
    fit = tp.tucker(x.to_sparse(), 3, gtol=1e-10, **options)
    assert_same(fit, expected)
    assert_rises(fit.report)


@pytest.mark.parametrize("dtype", DOUBLE)
def test_rank_one_equals_the_dense_fit(dtype):
    x = thinned((7, 6, 5), dtype)
    assert_same(fit := tp.rank_one(x.to_sparse()), tp.rank_one(x))
    assert fit.diagnose().verdict == tp.rank_one(x).diagnose().verdict
    assert_same(tp.orthogonal_cp(x.to_sparse(), 2), tp.orthogonal_cp(x, 2))
    x = random_symmetric(4, 3, dtype)
    assert_same(tp.rank_one(x.to_sparse(), symmetric=True), tp.rank_one(x, symmetric=True))
    x[0, 1, 2] += 1e-3
    with pytest.raises(ValueError, match="not symmetric"):
        tp.rank_one(x.to_sparse(), symmetric=True)


def test_the_dense_size_is_never_allocated():
    """Its 10²⁰ entries do not fit in an int64. The best terms are its largest entries."""
    size, values = 10_000, torch.arange(1.0, 41, dtype=torch.float64)
    indices = torch.stack([torch.randperm(size)[:40] for _ in range(5)])
    x = SparseTensorToolbox(indices.numpy().T, values.numpy()[:, None], (size,) * 5)
    assert tp.rank_one(x).weights.item() == pytest.approx(40)
    fit = tp.tucker(x, 2)
    torch.testing.assert_close(fit.at(indices), values * (values > 38), atol=1e-6, rtol=0)
    assert fit.relative_error == pytest.approx(values[:-2].norm() / values.norm())
    assert fit.to_tensor((0, 0, 0, 0)).shape == (size,)
    for refused in (fit, tp.rank_one(x)):
        with pytest.raises(MemoryError, match=r"needs .* fit\.at"):
            refused.to_tensor()


class SparseTensorToolbox:
    """The attributes of pyttb's sptensor."""

    def __init__(self, subs, vals, shape):
        self.subs, self.vals, self.shape = subs, vals, shape


def test_every_format_is_the_same_matrix():
    x = thinned((8, 6))
    expected, array = tp.tucker(x, 2, gtol=1e-10), scipy.sparse.coo_array(x.numpy())
    for value in (
        x.to_sparse_csr(),
        x.to_sparse_csc(),
        x.to_sparse_bsr((2, 3)),
        x.to_sparse(1),
        x.to_sparse().requires_grad_(),
        scipy.sparse.csr_matrix(array),
        *(array.asformat(kind) for kind in ("coo", "csc", "bsr", "dia", "dok", "lil")),
    ):
        assert_same(tp.tucker(value, 2, gtol=1e-10), expected)


@given(
    st.lists(st.integers(2, 5), min_size=2, max_size=4),
    st.integers(0, 60),
    st.sampled_from([torch.int64, torch.bool, torch.float32, torch.complex128]),
)
def test_repeated_indices_add_up(shape, count, dtype):
    indices = torch.stack([torch.randint(size, (count,)) for size in shape])
    x = coo(indices, torch.randint(-3, 4, (count,)).to(dtype), shape)
    before = x._indices().clone(), x._values().clone()
    fit = tp.tucker(x, shape)
    torch.testing.assert_close(fit.to_tensor(), x.to_dense().to(fit.core.dtype), atol=1e-4, rtol=0)
    assert fit.relative_error < 1e-5
    assert all(map(torch.equal, before, (x._indices(), x._values())))


@pytest.mark.parametrize("dtype", DOUBLE)
def test_the_gram_matrix_of_the_start(dtype):
    x = torch.randn(7, 6, 5, dtype=dtype) * (torch.rand(7, 6, 5) < 0.2)
    entries = (
        Given(x.to_sparse(), False, 2)
        .source(Layout(range(x.dim()), 0, None))
        .read(ALONE, {})
        .entries
    )
    for mode, size in enumerate(x.shape):
        gram, matrix = entries.gram(mode + 1, 1024, None), x.movedim(mode, 0).flatten(1)
        found = gram.apply(torch.eye(size, dtype=dtype)[None])[0]
        torch.testing.assert_close(found, matrix @ matrix.mH)
        torch.testing.assert_close(gram.diagonal.flatten(), found.diagonal().real)


def test_a_stored_zero_is_observed():
    x = torch.outer(torch.tensor([0.0, 1, 2, 3]), torch.tensor([1.0, 2, 3, 4])).double()
    indices = (1 - torch.eye(4)).nonzero().mT
    fit = tp.tucker(coo(indices, x[tuple(indices)], x.shape), 1, mask="stored")
    assert true_error(x, fit) < 1e-10


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
def test_small_errors_and_max_error(dtype, scale):
    x = torch.zeros(30, 30, 30, dtype=dtype)
    x[:8, 3:9, :7] = low_rank((8, 6, 7), (3, 2, 4)) * scale
    x[20, 20, 20] = 1e-4 * scale
    fit = tp.tucker(x.to_sparse(), max_error=1e-3)
    assert fit.rank == (3, 2, 4)
    assert fit.relative_error == pytest.approx(true_error(x, fit), rel=1e-2)


ONE = coo([[0], [1]], [1.0], (5000, 3))


@pytest.mark.parametrize(
    ("tensor", "options", "message"),
    [
        (coo([[0], [3]], [1.0], (3, 3), False), {}, "index 3 in mode 1"),
        (coo([[-1], [0]], [1.0], (3, 3), False), {}, "index -1 in mode 0"),
        (coo([[0], [0]], [1.0], (2**31, 3)), {}, "number the indices"),
        (ONE * torch.nan, {}, "NaN"),
        (ONE, {"mask": torch.ones(5000, 3)}, "must be 'stored'"),
        (ONE, {"holdout": 0.1}, "mask='stored'"),
        (ONE, {"memory": 10**9}, "memory cannot"),
        (ONE, {"modes": [1]}, "leaves out mode 0"),
        (torch.zeros(3, 3).to_sparse(), {"mask": "stored"}, "no entry observed"),
    ],
)
def test_bad_input_is_refused_by_name(tensor, options, message):
    with pytest.raises(ValueError, match=message):
        tp.tucker(tensor, 1, **options)


@pytest.mark.parametrize(
    "solver",
    [
        lambda x: tp.tucker(x, 2),
        lambda x: tp.tucker(x, (2, 3), modes=(3, 1)),
        lambda x: tp.tucker(x, 2, batch_dims=1),
        lambda x: tp.joint_tucker(x, 2, conjugate=False),
        lambda x: tp.rank_one(x, starts=1, tol=0.1),
        lambda x: tp.orthogonal_cp(x, 2, batch_dims=1, starts=1, tol=0.1),
        lambda x: tp.joint_diagonalize(x, 2, conjugate=False, starts=1, tol=0.1),
    ],
)
def test_at_picks_entries_of_the_whole(solver):
    x = torch.randn(3, 4, 5, 6, dtype=torch.complex128)
    fit = solver(x)
    indices = torch.stack([torch.randint(-size, size, (7, 9)) for size in x.shape])
    for given_indices in (indices, indices.numpy(), indices.tolist(), tuple(indices)):
        torch.testing.assert_close(fit.at(given_indices), fit.to_tensor()[tuple(indices)])
    torch.testing.assert_close(fit.at([2, 3, 4, 5]), fit.to_tensor()[2, 3, 4, 5])
    assert fit.at(np.zeros((4, 0))).shape == (0,)
    with pytest.raises(IndexError, match="index 4 is outside mode 1"):
        fit.at([[0], [4], [0], [0]])
    with pytest.raises(ValueError, match=r"\(modes, count\)"):
        fit.at(torch.zeros(9, 4, dtype=torch.long))
    with pytest.raises(TypeError, match="integers"):
        fit.at(torch.zeros(4, 2))


@pytest.mark.parametrize(
    ("shape", "density", "rank"), [((8, 8, 8), 0.03, 3), ((20,) * 3, 0.005, 5), ((8,) * 4, 0.01, 3)]
)
def test_few_entries_are_fitted_as_well_as_by_hooi(shape, density, rank):
    for _ in range(4):
        x = torch.rand(shape, dtype=torch.float64) * (torch.rand(shape) < density)
        hooi = tucker_to_tensor(tucker(x.numpy(), [rank] * x.dim(), tol=1e-7))
        error = np.linalg.norm(x.numpy() - hooi) / float(x.norm())
        assert tp.tucker(x.to_sparse(), rank).relative_error <= 1.001 * error
        assert tp.tucker(x, rank).relative_error <= 1.001 * error


def test_the_sketch_of_a_dense_tensor_of_few_entries_misses_none():
    x = torch.randn(80, 70, 20, dtype=torch.float64) ** 3 * (torch.rand(80, 70, 20) < 0.002)
    hooi = tucker_to_tensor(tucker(x.numpy(), [5] * 3, tol=1e-7))
    both = tp.tucker(torch.stack([x, x]), 5, batch_dims=1)  # a batch gets no search for its start
    assert both.relative_error <= 1.02 * np.linalg.norm(x.numpy() - hooi) / float(x.norm())
