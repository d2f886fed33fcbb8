import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from matrices import DTYPES, assert_contract, families, with_spectrum
from strategies import REGULAR, matrices, permutations, scales

import torch_polar as tp
from torch_polar.linalg import _derivative, _large, _portable, _products

every_dtype = pytest.mark.parametrize("dtype", DTYPES)
# Both layouts, tall and wide, with ragged ends in every direction.
SHAPES = [(19, 1, 1), (35, 3, 3), (19, 13, 7), (19, 5, 9), (1, 8, 4), (3, 17, 17), (2, 33, 70)]


@every_dtype
@pytest.mark.parametrize(
    "shape", [*SHAPES, (1, 1100, 5), (2, 3, 530), (35, 2, 2), (19, 2, 4), (33, 4, 3), (70, 4, 4)]
)
def test_accuracy_contract(variant, device, dtype, shape):
    for name, x in families(*shape, dtype).items():
        assert_contract(x, tp.polar_factor(x.to(device)), name)


@pytest.mark.parametrize(
    ("dtype", "shape"),
    [(torch.float32, (512, 512)), (torch.complex128, (400, 180)), (torch.complex64, (140, 400))],
)
def test_accuracy_contract_on_large_matrices(device, dtype, shape):
    for name, x in families(1, *shape, dtype).items():
        assert_contract(x, tp.polar_factor(x.to(device)), name)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex64])
@pytest.mark.parametrize("shape", [(256, 256), (256, 300)])
def test_singular_values_on_both_sides_of_the_eigensolvers_limit(dtype, shape):
    values = torch.linspace(1, 0.1, 256, dtype=torch.float64)
    values[-40:] = torch.linspace(1.3, 0.7, 40) * torch.finfo(dtype).eps ** 0.25
    values[-3:] = torch.tensor([1e-6, 1e-12, 0])
    x = with_spectrum(1, *shape, values, dtype)
    assert_contract(x, tp.polar_factor(x))
    assert_contract(x.mT, _large._by_eigh(x[0].mT)[None])


@every_dtype
def test_rounding_does_not_grow_with_the_rows(device, dtype):
    x = torch.full((400_000, 2), 0.1, dtype=dtype)
    x[::3, 1] = 0.7
    assert_contract(x, tp.polar_factor(x.to(device)))


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    arrays(
        st.sampled_from([np.float32, np.float64]),
        st.tuples(st.sampled_from([1, 9]), st.integers(1, 12), st.integers(1, 12)),
        elements={"allow_nan": False, "allow_infinity": False},
    ),
    st.booleans(),
)
@example(np.pad([[[np.finfo(float).max]]], [(0, 0), (0, 2), (0, 4)], constant_values=1), True)
def test_any_finite_input_meets_the_contract(variant, array, is_complex):
    x = torch.from_numpy(array)
    x = torch.complex(x / 2, x.flip(-1) / 2) if is_complex else x
    assert_contract(x, tp.polar_factor(x))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(7, 4), (4, 7), (20, 20)])
def test_polar_equals_scipy(variant, device, dtype, shape):
    x = torch.randn(shape, dtype=dtype)
    expected = [torch.from_numpy(part).to(device) for part in scipy.linalg.polar(x.numpy())]
    torch.testing.assert_close(list(tp.polar(x.to(device))), expected, atol=1e-11, rtol=0)


@every_dtype
@pytest.mark.parametrize("shape", [(64, 16), (20, 4, 3)])
def test_any_scale(variant, device, dtype, shape):
    x, limits = torch.randn(shape, dtype=dtype, device=device), torch.finfo(dtype)
    for scale in (1e-30, 1e30, limits.max / 8, limits.tiny * 1e3):
        torch.testing.assert_close(tp.polar_factor(x * scale), tp.polar_factor(x))
    assert_contract(x * limits.tiny / 64, tp.polar_factor(x * limits.tiny / 64))


@every_dtype
@pytest.mark.parametrize("shape", [(21, 4, 3), (3, 20, 30)])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf, -torch.inf])
def test_only_the_non_finite_item_is_nan(variant, device, dtype, shape, poison):
    x = torch.randn(shape, dtype=dtype, device=device)
    expected = tp.polar_factor(x)
    expected[1] = torch.nan
    x[1, 2, 1] = poison
    u = tp.polar_factor(x.requires_grad_())
    torch.testing.assert_close(u, expected, equal_nan=True)
    (grad,) = torch.autograd.grad(u, x, torch.ones_like(u))
    assert grad.isfinite().flatten(1).all(1).tolist() == [i != 1 for i in range(len(x))]


def test_a_hard_neighbour_changes_nothing(variant):
    x = torch.randn(32, 6, 4, dtype=torch.float64)
    mixed = x.clone()
    mixed[::2] = with_spectrum(16, 6, 4, torch.tensor([1e200, 1, 0, 0], dtype=x.dtype), x.dtype)
    torch.testing.assert_close(
        tp.polar_factor(mixed)[1::2], tp.polar_factor(x)[1::2], atol=1e-13, rtol=0
    )


def test_zero_and_diagonal_input_give_the_identity(variant):
    for x in (torch.zeros(5, 3), torch.eye(5, 3) * torch.tensor([2, 1e-20, 0])):
        torch.testing.assert_close(tp.polar_factor(x), torch.eye(5, 3))


def test_views_equal_their_copies(variant, device):
    x = torch.randn(2, 5, 8, 6, dtype=torch.complex64, device=device)
    before = x.clone()
    views = [x.mH, x.conj(), x.mT, x[:, ::2, 1::2, :5], x[0, 0].expand(3, 8, 6), x.conj().imag]
    for view in [*views, x.transpose(0, 1), x.contiguous(memory_format=torch.channels_last)]:
        u = tp.polar_factor(view)
        assert u.is_contiguous()
        assert torch.equal(u, tp.polar_factor(view.resolve_conj().resolve_neg().contiguous()))
    assert torch.equal(x, before)


@pytest.mark.parametrize("shape", [(0, 4, 3), (2, 0, 3), (4, 0)])
def test_empty_input(device, shape):
    x = torch.empty(shape, device=device, requires_grad=True)
    u, h = tp.polar(x)
    u.sum().backward()
    assert (u.shape, x.grad.shape, h.shape) == (shape, shape, (*shape[:-2], shape[-1], shape[-1]))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_types_are_computed_in_float32(device, dtype):
    x = torch.randn(4, 9, 5, device=device).to(dtype)
    assert torch.equal(tp.polar_factor(x), tp.polar_factor(x.float()).to(dtype))


def test_autocast_changes_nothing(variant, device):
    x = torch.randn(3, 30, 9, device=device)
    with torch.autocast(device.type):
        inside = tp.polar(x)
    torch.testing.assert_close(inside, tp.polar(x), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.eye(2), "torch.as_tensor"),
        (torch.ones(3), r"got \(3,\)"),
        (torch.ones(3, 2, dtype=torch.int64), "torch.int64; use x.float"),
        (torch.eye(3).to_sparse(), "to_dense"),
    ],
)
def test_bad_input_is_named(x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tp.polar_factor(x)


def test_long_sums_of_equal_terms(variant):
    x = torch.full((700, 300), 0.1, dtype=torch.float64)
    assert_contract(x, tp.polar_factor(x))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(5, 3), (3, 5), (4, 4)])
def test_the_left_decomposition_is_scipys(dtype, shape):
    x = torch.randn(2, *shape, dtype=dtype, requires_grad=True)
    expected = scipy.linalg.polar(x[1].detach().numpy(), side="left")
    for ours, theirs in zip(tp.polar(x, side="left"), expected, strict=True):
        torch.testing.assert_close(ours[1], torch.from_numpy(theirs))
    assert torch.autograd.gradcheck(lambda y: tp.polar(y, side="left"), x, fast_mode=True)
    with pytest.raises(ValueError, match="side must be"):
        tp.polar(x, side="up")


@given(matrices(), scales)
def test_structured_matrices_meet_the_contract_on_every_path(x, scale):
    for factor in (tp.polar_factor, _portable.polar_factor, _products.polar_factor):
        assert_contract(x, factor(x))
        assert_contract(x, factor(x * scale))
    for side in ("left", "right"):
        u, h = tp.polar(x, side=side)
        residual = x - (h @ u if side == "left" else u @ h)
        assert residual.norm() <= 50 * torch.finfo(x.dtype).eps * x.norm()


@given(st.data(), matrices(kinds=REGULAR), scales)
def test_paths_agree_and_follow_scale_and_permutation(data, x, scale):
    rows, columns = (data.draw(permutations(size)) for size in x.shape)
    allowed = 50 * torch.finfo(x.dtype).eps * float(torch.linalg.cond(x))
    weights = x.flip(0).cos()
    u = tp.polar_factor(x.requires_grad_())
    gradient, u, x = torch.autograd.grad(u, x, weights)[0], u.detach(), x.detach()
    for factor in (tp.polar_factor, _portable.polar_factor, _products.polar_factor):
        found = factor(scale * x[rows][:, columns])
        torch.testing.assert_close(found, u[rows][:, columns], atol=allowed, rtol=0)
    size = weights.norm() / torch.linalg.svdvals(x)[-1]
    for derivative in (_derivative.derivative, _products.derivative):
        assert (derivative(x, u, weights) - gradient).norm() <= allowed * size


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("rows", [160, 700])
@pytest.mark.parametrize("rank", [60, 159])
def test_the_eigensolver_completes_a_matrix_that_lacks_rank(dtype, rows, rank):
    x = torch.randn(1, rows, rank, dtype=dtype) @ torch.randn(rank, 160, dtype=dtype)
    assert_contract(x, _large._by_eigh(x[0])[None])
