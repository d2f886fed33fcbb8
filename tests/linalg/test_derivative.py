import pytest
import torch
from matrices import DTYPES, double, with_spectrum
from torch.autograd import gradcheck, gradgradcheck

import torch_polar as tp


def by_svd(x):
    left, _, right = torch.linalg.svd(x, full_matrices=False)
    return left @ right


def gradient(function, x, weights):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(function(x), x, weights)[0]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(5, 3), (3, 3), (2, 2, 4)])
@pytest.mark.parametrize("repeated", [False, True])
def test_first_and_second_derivative(device, dtype, shape, repeated):
    x = (
        torch.eye(*shape[-2:], dtype=dtype).expand(shape)
        if repeated
        else torch.randn(shape, dtype=dtype)
    )
    x = x.to(device).clone().requires_grad_()
    assert gradcheck(tp.polar, x, check_forward_ad=True, check_batched_grad=True)
    assert gradgradcheck(tp.polar_factor, x, check_fwd_over_rev=True)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(19, 7, 4), (19, 3, 3), (2, 20, 37), (1, 70, 70)])
@pytest.mark.parametrize(("digits", "scale"), [(0.5, 1), (3, 1e-20)])
def test_gradient_equals_that_of_the_svd(variant, device, dtype, shape, digits, scale):
    values = scale * torch.logspace(0, -digits, min(shape[1:]), dtype=torch.float64)
    x, weights = with_spectrum(*shape, values, dtype), torch.randn(shape, dtype=dtype)
    expected = gradient(by_svd, x.to(double(dtype)), weights.to(double(dtype)))
    error = (gradient(tp.polar_factor, x.to(device), weights.to(device)).cpu() - expected).norm()
    assert error <= 50 * 10**digits * torch.finfo(dtype).eps * expected.norm()


def test_gradient_of_a_singular_matrix(variant):
    """A real square matrix of rank n − 1 still has a derivative. Others get a finite one."""
    x, weights = (
        torch.diag(torch.tensor([2.0, 1, 0], dtype=torch.float64)),
        torch.randn(3, 3).double(),
    )
    expected = (weights - weights.T) / (x.diag() + x.diag()[:, None]).clamp_min(1)
    torch.testing.assert_close(gradient(tp.polar_factor, x, weights), expected, atol=1e-6, rtol=0)
    for x in (torch.zeros(5, 3), torch.ones(5, 3)):
        assert gradient(tp.polar_factor, x, torch.randn(5, 3)).isfinite().all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(256, 20, 20), (256, 35, 19), (64, 70, 37)])
def test_gradient_of_a_rank_one_matrix_is_finite(variant, device, dtype, shape):
    """Rounding leaves H indefinite for a few of these."""
    column, weights = torch.randn(*shape[:2], 1, dtype=dtype), torch.randn(shape, dtype=dtype)
    x = column * torch.randn(shape[0], 1, shape[2], dtype=dtype)
    assert gradient(tp.polar_factor, x.to(device), weights.to(device)).isfinite().all()


def test_function_transforms(device):
    x = torch.randn(4, 5, 3, dtype=torch.float64, device=device)
    torch.testing.assert_close(torch.vmap(tp.polar_factor, 1)(x), by_svd(x.transpose(0, 1)))
    for transform in (torch.func.jacrev, torch.func.jacfwd, torch.func.hessian):
        ours, theirs = (
            torch.vmap(transform(lambda y, f=f: f(y)[0]))(x) for f in (tp.polar_factor, by_svd)
        )
        torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("transposed", [False, True])
def test_opcheck(device, dtype, transposed):
    x = torch.randn(2, 5, 3, dtype=dtype, device=device)
    x = (x.mT if transposed else x).requires_grad_()
    results = torch.library.opcheck(torch.ops.torch_polar.polar_factor.default, (x,))
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_compile(device, dtype):
    def both(x):
        u, h = tp.polar(x)
        return u @ h + tp.polar_factor(x.mH).mT

    x, weights = torch.randn(2, 4, 3, dtype=dtype, device=device)
    compiled = torch.compile(both, fullgraph=True)
    torch.testing.assert_close(compiled(x), both(x))
    torch.testing.assert_close(compiled(x.conj()), both(x.conj()))
    torch.testing.assert_close(gradient(compiled, x, weights), gradient(both, x, weights))


def test_tracing_sees_the_public_operator():
    from torch._subclasses import FakeTensorMode

    with FakeTensorMode():
        assert tp.polar_factor(torch.empty(2, 5, 3)).shape == (2, 5, 3)
    assert tp.polar_factor(torch.empty(2, 5, 3, device="meta")).is_meta


def test_a_dispatch_mode_changes_nothing(variant):
    """A mode runs operators with lazy conjugation switched off."""
    from torch.utils.flop_counter import FlopCounterMode

    x, weights = torch.randn(2, 5, 3, dtype=torch.complex128)
    with FlopCounterMode(display=False):
        watched = gradient(tp.polar_factor, x.conj(), weights.conj())
    torch.testing.assert_close(watched, gradient(by_svd, x.conj(), weights.conj()))
