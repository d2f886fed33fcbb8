"""The kernel's mode products and Gram matrices, alone and behind tensorly."""

import numpy as np
import pytest
import tensorly
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from matrices import DTYPES, double
from strategies import dtypes, tensors
from tensorly import tenalg
from tensorly.decomposition import parafac, tucker
from tensorly.tenalg import core_tenalg
from tensors import low_rank, multiply

import torch_polar as tp
from torch_polar.linalg import gram, kernel_mode_dot, mode_product, project

close = torch.testing.assert_close


@pytest.fixture
def backend():
    with tensorly.backend_context("pytorch"), tenalg.backend_context(tp.tenalg_backend()):
        yield


def calls_of_the_kernel(work):
    with torch.profiler.profile() as profile:
        work()
    return sum(event.name == "torch_polar::_mode_dot" for event in profile.events())


# Each way through the kernel: short, long and strided fibres, and ragged tiles of every width.
SHAPES = [(131, 37, 1), (9, 4301, 1), (1, 70, 1601), (5, 145, 50), (130, 40, 3), (301, 3, 1)]


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_products_and_gram_matrices(variant, dtype):
    eps = torch.finfo(dtype).eps
    for shape in SHAPES:
        x = torch.randn(1, *shape, dtype=dtype)
        wide = x.to(double(dtype))
        for rank in (1, 2, 3, 5, 10, 16, 33, 70):
            u = torch.randn(1, shape[1], rank, dtype=dtype)
            expected = u.to(wide.dtype).mH @ wide
            allowed = 8 * eps * (u.abs().mT @ x.abs())  # the usual bound of a sum of products
            for found in (project(x, u, 2), mode_product(x, u.mH, 2)):
                assert ((found - expected).abs() <= allowed).all(), (shape, rank)
        if shape[1] < 200:
            close(gram(x, 2), (wide @ wide.mH).sum(1), atol=1e-10, rtol=0)


@pytest.mark.parametrize("threads", [1, 3])
def test_threads_share_one_product(threads):
    before, x, u = torch.get_num_threads(), torch.randn(1, 90, 70, 110), torch.randn(1, 110, 12)
    torch.set_num_threads(threads)
    try:
        for axis in (1, 2, 3):
            matrix, moved = u[:, : x.shape[axis]].mT, x[0].double().movedim(axis - 1, 0).flatten(1)
            expected = multiply(x[0], [matrix[0]], [axis - 1])
            close(mode_product(x, matrix, axis)[0], expected, atol=1e-4, rtol=0)
            close(gram(x, axis)[0], moved @ moved.T)
    finally:
        torch.set_num_threads(before)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(tensors(dtype=dtypes), st.data())
def test_it_gives_what_tensorly_gives(backend, x, data):
    x = x.permute(data.draw(st.permutations(range(x.dim()))))
    x = data.draw(st.sampled_from([x, x.conj(), x[::2], x[:1].expand_as(x)]))
    mode, transpose = data.draw(st.integers(0, x.dim() - 1)), data.draw(st.booleans())
    matrices = [torch.randn(3, size, dtype=x.dtype) for size in x.shape]
    matrices = [matrix.T for matrix in matrices] if transpose else matrices
    vector = torch.randn(x.shape[mode], dtype=x.dtype)
    allowed = {"atol": 1e3 * torch.finfo(x.dtype).eps * float(x.abs().max()), "rtol": 0}
    for name, arguments in [
        ("mode_dot", (matrices[mode], mode)),
        ("mode_dot", (vector, mode)),
        ("multi_mode_dot", (matrices, None, mode)),
        ("multi_mode_dot", ([matrices[mode - 1], vector], [(mode - 1) % x.dim(), mode])),
    ]:
        found, expected = (
            getattr(source, name)(x, *arguments, transpose=transpose)
            for source in (tenalg, core_tenalg)
        )
        close(found, expected, **allowed)


def test_the_kernel_takes_narrow_factors_alone(backend):
    x = torch.randn(80, 70, 4)
    assert calls_of_the_kernel(lambda: tenalg.mode_dot(x, torch.randn(8, 70), 1)) == 1
    wide = torch.randn(2, 520), torch.randn(520, 520), 1
    assert calls_of_the_kernel(lambda: tenalg.mode_dot(*wide)) == 0
    assert tenalg.mode_dot(x.half(), torch.randn(8, 70).half(), 1).dtype == torch.half
    with torch.autocast("cpu"):
        assert tenalg.mode_dot(x, torch.randn(8, 70), 1).dtype == torch.bfloat16
    with pytest.raises(ValueError, match="not aligned"):
        tenalg.mode_dot(x, torch.randn(8, 71), 1)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_derivatives(backend, dtype):
    def product(x, matrix):
        return tenalg.mode_dot(x, matrix, 1, transpose=True).mul_(2)

    inputs = [torch.randn(shape, dtype=dtype, requires_grad=True) for shape in ((2, 4, 3), (4, 2))]
    assert calls_of_the_kernel(lambda: product(*inputs)) == 1
    assert torch.autograd.gradcheck(product, inputs, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(product, inputs)
    expected = torch.autograd.grad(product(*inputs).abs().sum(), inputs)
    close(torch.func.grad(lambda *x: product(*x).abs().sum(), (0, 1))(*inputs), expected)


@pytest.mark.parametrize("arrays", ["numpy", "pytorch"])
def test_tensorlys_decompositions_do_not_change(arrays):
    def fits():
        x = tensorly.tensor(low_rank((20, 15, 12), (3, 3, 3), 0.1).numpy())
        options = {"n_iter_max": 5, "random_state": 0}
        return [np.asarray(fit(x, 3, **options).to_tensor()) for fit in (parafac, by_tucker)]

    def by_tucker(x, rank, **options):
        return tucker(x, [rank] * 3, **options)

    found = []
    with tensorly.backend_context(arrays):
        expected = fits()
        torch.manual_seed(0)
        with tenalg.backend_context(tp.tenalg_backend()):
            assert calls_of_the_kernel(lambda: found.extend(fits())) > 0
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_arrays_that_torch_cannot_view_go_to_tensorly():
    x, matrix = np.random.default_rng(0).random((4, 5, 6)), np.ones((2, 5))
    frozen = np.broadcast_to(x, x.shape)
    with tenalg.backend_context(tp.tenalg_backend()):
        for y in (x[::-1], frozen, x.astype(">f8"), (9 * x).astype(int), x.astype("f4")):
            np.testing.assert_allclose(tenalg.mode_dot(y, matrix, 1), matrix @ y)


def test_the_kernel_takes_any_width_or_says_that_it_cannot():
    x, matrix = torch.randn(2, 90, 5, 5), torch.randn(80, 90, requires_grad=True)
    found = kernel_mode_dot(x, matrix, -3)
    torch.testing.assert_close(found, torch.einsum("ri,bihw->brhw", matrix, x), atol=1e-4, rtol=0)
    assert not found.requires_grad
    for refused in ((x.half(), matrix.half()), (x[:0], matrix), (x, matrix.mT)):
        assert kernel_mode_dot(*refused, 1) is None
    with torch.autocast("cpu"):
        assert kernel_mode_dot(x, matrix, 1) is None
