import numpy as np
import pytest
import roma
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from matrices import families, orthonormal
from scipy.spatial.transform import Rotation

import torch_polar as tp

close = torch.testing.assert_close


def rotation(x):
    return tp.polar_factor(x, special=True)


def assert_nearest(x, r, name=""):
    """The best trace is the sum of the singular values, the last with the determinant's sign."""
    eps, x, r = torch.finfo(x.dtype).eps, x.double(), r.double()
    x = x / x.abs().amax((-2, -1), keepdim=True).clamp_min(1e-300)
    h, values = r.mT @ x, torch.linalg.svdvals(x)
    best = values.sum(-1) - 2 * values[..., -1] * (x.det() < 0)
    allowed = 50 * eps * x.norm(dim=(-2, -1))
    assert (r.mT @ r - torch.eye(r.shape[-1])).abs().max() <= 50 * eps, name
    assert (r.det() > 0).all(), name
    assert ((h - h.mT).norm(dim=(-2, -1)) / 2 <= allowed).all(), name
    assert ((r * x).sum((-2, -1)) >= best - allowed * r.shape[-1] ** 0.5).all(), name


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("count", "size"), [(5, 1), (9, 2), (531, 3), (5, 4), (2, 19)])
def test_accuracy(variant, device, dtype, count, size):
    for name, x in families(count, size, size, dtype).items():
        assert_nearest(x, rotation(x.to(device)).cpu(), name)


@given(
    arrays(
        np.float32, (4, 3, 3), elements=st.sampled_from([0, 0, 1, -1, 2, 2**-12, 2**-22, 2**-70])
    ),
    st.sampled_from([1, 1e-40, 1e38]),
)
def test_ties_zeros_and_extreme_scales(array, scale):
    x = (torch.from_numpy(array).double() * scale).float()
    assert_nearest(x, rotation(x))
    if scale >= 1:
        assert torch.autograd.grad(rotation(x.requires_grad_()), x, x.cos())[0].isfinite().all()


@pytest.mark.parametrize("size", [2, 3, 4])
def test_a_nan_spoils_its_own_matrix_alone(variant, size):
    x = torch.randn(3, size, size)
    x[0, 0, 1], x[2, 1, 1] = torch.nan, torch.inf
    r = rotation(x)
    assert r[::2].isnan().all()
    close(r[1], roma.special_procrustes(x[1]))
    assert rotation(x[:0]).shape == (0, size, size)


@pytest.mark.parametrize(
    "values", [(3, 2, 1), (1, 1, 1), (2, 2, -1), (2, 1, 0), (2, 2, 2, -1), (2, -1)]
)
def test_derivatives(variant, values):
    left, right = rotation(orthonormal(2, len(values), len(values)))
    x = (left * torch.tensor(values) @ right).requires_grad_()
    assert torch.autograd.gradcheck(rotation, x, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(rotation, x, fast_mode=True)


def test_vmap_compile_and_export():
    class Head(torch.nn.Module):
        def forward(self, x, y):
            return rotation(x.mT @ y), *tp.align(x, y, weights=x[..., 0].abs(), scale=True)

    x, y = torch.randn(2, 5, 7, 3)
    expected = Head()(x.requires_grad_(), y)
    compiled = torch.compile(Head(), fullgraph=True, backend="aot_eager")
    for call in (torch.vmap(Head()), compiled, torch.export.export(Head(), (x, y)).module()):
        found = call(x, y)
        close(found, expected)
        close(
            *(
                torch.autograd.grad(z[0][:, 0].sum(), x, retain_graph=True)
                for z in (found, expected)
            )
        )
    torch.library.opcheck(
        torch.ops.torch_polar.special_polar_factor.default, (x.detach()[:, :3].requires_grad_(),)
    )


@pytest.mark.parametrize(
    ("x", "message"), [(torch.ones(4, 3), "square"), (torch.ones(3, 3) * 1j, "real")]
)
def test_other_input_is_refused(x, message):
    with pytest.raises((TypeError, ValueError), match=f"special=True takes {message}"):
        rotation(x)


@pytest.mark.parametrize("kind", ["general", "planar", "collinear", "mirrored"])
def test_align_is_as_good_as_scipy(kind):
    source, noise = torch.randn(2, 12, 3, dtype=torch.float64)
    source[:, {"planar": 2, "collinear": 1}.get(kind, 3) :] = 0
    target = source @ rotation(noise[:3]).T + 0.1 * noise + 7
    target[:, 0] *= -1 if kind == "mirrored" else 1
    weights = torch.rand(12, dtype=torch.float64)
    found = tp.align(source.requires_grad_(), target, weights=weights)
    centred = [(x - weights @ x / weights.sum()).detach().numpy() for x in (target, source)]
    best = Rotation.align_vectors(*centred, weights.numpy())[0].apply(centred[1])
    loss = weights @ (found.apply(source) - target).square().sum(1)
    assert loss.item() == pytest.approx(weights.numpy() @ np.square(best - centred[0]).sum(1))
    assert (found.rotation.det().item(), found.scale) == (pytest.approx(1), 1)
    assert torch.autograd.grad(loss, source)[0].isfinite().all()
    if kind == "mirrored":
        assert tp.align(source, target, reflection=True).rotation.det().item() == pytest.approx(-1)


def test_align_equals_roma_in_batches():
    source, target = torch.randn(2, 4, 9, 3, dtype=torch.float64)
    weights = torch.rand(4, 9, dtype=torch.float64)
    expected = roma.rigid_points_registration(source, target, weights, compute_scaling=True)
    close(tuple(tp.align(source, target, weights=weights, scale=True)), expected)
    close(tp.align(source[0], target).translation[1], tp.align(source[0], target[1]).translation)
    inputs = [x[:1].clone().requires_grad_() for x in (source, target, weights)]
    assert torch.autograd.gradcheck(
        lambda s, t, w: tuple(tp.align(s, t, weights=w, scale=True)), inputs, fast_mode=True
    )


def test_align_ignores_points_of_no_weight_and_takes_one_point():
    source, target = torch.randn(2, 6, 2)
    source[0] = torch.nan
    found = tp.align(source, target, weights=torch.arange(6) > 0, scale=True)
    close(tuple(found), tuple(tp.align(source[1:], target[1:], scale=True)))
    close(tp.align(source[1:2], target[1:2], scale=True).apply(source[1:2]), target[1:2])


@pytest.mark.parametrize(
    ("target", "weights", "message"),
    [
        (torch.ones(5, 3), None, "as many points"),
        (np.ones((4, 3)), None, "target must be a real"),
        (torch.ones(4, 3), torch.ones(3), r"shape \(\*batch, 4\)"),
        (torch.ones(4, 3), torch.tensor([1.0, 1, -1, 1]), "≥ 0"),
        (torch.ones(4, 3), torch.zeros(4), "a positive one"),
    ],
)
def test_bad_points_are_named(target, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tp.align(torch.ones(4, 3), target, weights=weights)
