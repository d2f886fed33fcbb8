import copy
import pickle
import warnings

import numpy as np
import pytest
import tensorly
import torch
from hypothesis import given
from hypothesis import strategies as st
from matrices import DTYPES, orthonormal
from tensorly.datasets import load_indian_pines, load_kinetic
from tensorly.tucker_tensor import validate_tucker_rank
from tensors import DE_LATHAUWER, DOUBLE, assert_rises, low_rank, multiply, true_error

import torch_polar as tp

pytestmark = pytest.mark.filterwarnings("error::torch_polar.ConvergenceWarning")


def test_de_lathauwer_core_norm():
    core, _ = tp.tucker(np.array(DE_LATHAUWER), (2, 2, 1))
    assert core.dtype == torch.float64
    assert core.norm() == pytest.approx(10.516173, abs=1e-6)


def test_indian_pines_in_both_precisions(device):
    """tensorly's default reaches 0.048325."""
    x = torch.tensor(load_indian_pines().tensor, device=device)
    double, single = (tp.tucker(data, (30, 30, 10)) for data in (x, x.float()))
    assert double.relative_error <= 0.04837
    assert single.relative_error == pytest.approx(double.relative_error, abs=5e-6)
    assert single.relative_error == pytest.approx(true_error(x, single), rel=1e-5)
    assert double.compression_ratio == x.numel() / (9000 + 2 * 145 * 30 + 200 * 10)


@pytest.mark.parametrize("method", ["lmpd", "hooi"])
def test_as_good_as_tensorly(method):
    x = low_rank((40, 50, 45), (6, 5, 4), 0.5)
    peer = tensorly.tucker_to_tensor(tensorly.decomposition.tucker(x.numpy(), (5, 5, 3)))
    error = np.linalg.norm(x.numpy() - peer) / np.linalg.norm(x)
    assert tp.tucker(x, (5, 5, 3), method=method).relative_error <= error * 1.001


@given(st.lists(st.integers(1, 6), min_size=2, max_size=5), st.sampled_from(DTYPES), st.data())
def test_any_fit_is_consistent(device, shape, dtype, data):
    torch.manual_seed(0)
    rank = [data.draw(st.integers(1, size)) for size in shape]
    layout = data.draw(st.permutations(range(len(shape))))
    x = torch.randn([shape[i] for i in layout], dtype=dtype, device=device)
    x = x.permute([layout.index(i) for i in range(len(shape))])
    before, eps = x.clone(), torch.finfo(dtype).eps
    core, factors = fit = tp.tucker(x, rank)
    assert torch.equal(x, before)
    assert (core.dtype, core.device, fit.shape) == (dtype, x.device, tuple(shape))
    close = {"atol": 100 * eps * float(x.norm()), "rtol": 0}
    torch.testing.assert_close(core, multiply(x, [u.mH for u in factors]), **close)
    assert fit.relative_error == pytest.approx(true_error(x, fit), abs=100 * eps)
    assert_rises(fit.report, eps)
    for mode, u in enumerate(factors):
        assert (u.mH @ u - torch.eye(rank[mode], device=device)).abs().max() < 50 * eps
        rows = core.movedim(mode, 0).reshape(rank[mode], -1) / x.norm()
        gram = rows @ rows.mH
        assert (gram - gram.diag().diag()).abs().max() < 100 * eps
        assert (gram.diag().real.diff() <= 100 * eps).all()


def test_matrix_fit_is_the_truncated_svd():
    x = torch.randn(70, 50, dtype=torch.complex128)
    fit = tp.tucker(x, 5, gtol=1e-10)
    torch.testing.assert_close(fit.core.diag().abs(), torch.linalg.svdvals(x)[:5])
    assert fit.report.reason is tp.StopReason.STATIONARY


@pytest.mark.parametrize("dtype", DTYPES)
def test_error_falls_to_eps_as_ranks_rise(dtype):
    x = torch.randn(6, 6, 6, dtype=dtype)
    errors = [tp.tucker(x, rank).relative_error for rank in range(1, 7)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 20 * torch.finfo(dtype).eps


@pytest.mark.parametrize(
    ("dtype", "noise"), [(torch.float64, 1e-12), (torch.complex128, 1e-7), (torch.float32, 1e-4)]
)
def test_weak_components_and_small_errors_are_resolved(dtype, noise):
    scales = torch.logspace(0, np.log10(noise) + 2, 5, dtype=torch.float64)
    factors = [orthonormal(60, 5) * scales, orthonormal(50, 5), orthonormal(70, 5)]
    x = multiply(torch.randn(5, 5, 5, dtype=torch.float64), factors)
    x = (x / x.norm() + noise * torch.randn_like(x) / x.numel() ** 0.5).to(dtype)
    fit = tp.tucker(x, 5)
    assert fit.relative_error < 1.01 * noise
    assert fit.relative_error == pytest.approx(true_error(x, fit), rel=0.01)


def test_a_few_large_entries_are_not_missed():
    x = 0.01 * torch.randn(80, 80, 80, dtype=torch.float64)
    for i in range(4):
        x[7 * i, 11 * i, 13 * i] = 10 - i
    assert tp.tucker(x, 3).core.norm() ** 2 > 100 + 81 + 64 - 1


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(torch.float32, s) for s in (1e-30, 1e-12, 1e12, 1e30)]
    + [(torch.complex128, s) for s in (1e-200, 1e-12, 1e12, 1e200)],
)
def test_scale_changes_nothing(dtype, scale):
    x = low_rank((9, 8, 7), (3, 3, 2), 0.2, dtype)
    fit, scaled = tp.tucker(x, (3, 3, 2)), tp.tucker(x * scale, (3, 3, 2))
    torch.testing.assert_close(scaled.factors, fit.factors, atol=1e-4, rtol=0)
    torch.testing.assert_close(scaled.core / scale, fit.core, atol=1e-4, rtol=0)
    assert scaled.report.sweeps == fit.report.sweeps


def test_zero_tensor():
    fit = tp.tucker(torch.zeros(4, 5, 6), 2)
    assert (fit.relative_error, fit.report.converged, fit.core.any()) == (0, True, False)


def test_start_with_zero_objective():
    x = torch.zeros(3, 3, 3, dtype=torch.float64)
    x[0, 0, 0] = 2
    assert tp.tucker(x, init=[torch.eye(3)[:, 1:2]] * 3).relative_error < 1e-12


def test_every_form_of_an_array_gives_the_same_fit():
    array = (low_rank((9, 8, 7), (3, 3, 2), 0.1) * 500).round().numpy()
    frozen = array.copy()
    frozen.flags.writeable = False
    forms = [np.asfortranarray(array), array.astype(">f8"), array.astype(np.int16), frozen]
    forms += [array[::-1].copy()[::-1], np.repeat(array, 2, 1)[:, ::2], array.tolist()]
    forms += [torch.tensor(array, requires_grad=True)]
    expected = tp.tucker(array, (3, 3, 2), gtol=1e-11)
    for form in forms:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            fit = tp.tucker(form, (3, 3, 2), gtol=1e-11)
        torch.testing.assert_close(list(fit), list(expected), atol=1e-6, rtol=0)


def test_a_misaligned_complex_array_is_fitted():
    x = torch.randn(20, 9, 8, dtype=torch.complex128).numpy()
    raw = np.zeros(x.nbytes + 24, np.uint8)
    shifted = raw[-raw.ctypes.data % 16 + 8 :][: x.nbytes].view(x.dtype).reshape(x.shape)
    shifted[...] = x
    assert tp.tucker(shifted, 3).relative_error == pytest.approx(tp.tucker(x, 3).relative_error)


def test_a_default_fit_does_not_depend_on_memory_order():
    array = low_rank((60, 50, 70), (9, 9, 9), 0.5).numpy()
    c_order, fortran = (tp.tucker(x, (7, 7, 5)) for x in (array, np.asfortranarray(array)))
    torch.testing.assert_close(list(c_order), list(fortran), atol=1e-8, rtol=0)


@pytest.mark.parametrize("scale", [1.0, 1e170])
def test_the_pass_that_weighs_the_fibres_also_gives_the_norm(scale):
    x = low_rank((130, 90, 100), (3, 4, 2), 0.1).permute(2, 0, 1)
    fit = tp.tucker(scale * x, (2, 3, 4))
    expected = (x - fit.to_tensor() / scale).norm() / x.norm()
    assert fit.relative_error == pytest.approx(float(expected), rel=1e-10)
    x[5, 6, 7] = torch.nan
    with pytest.raises(tp.InputError, match=r"NaN entries \(1 of"):
        tp.tucker(scale * x, (2, 3, 4))


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("columns", [5, 40])
def test_a_long_mode_with_few_fibres_starts_at_its_svd(dtype, columns):
    x = torch.randn(300, columns, dtype=dtype)
    fit, values = tp.tucker(x, {0: 4}), torch.linalg.svdvals(x)
    assert fit.report.sweeps == 1
    assert fit.relative_error == pytest.approx(float(values[4:].norm() / values.norm()), rel=1e-12)


@pytest.mark.parametrize("memory", [None, 30 << 20])
@pytest.mark.parametrize(
    ("dtype", "sizes", "noise"),
    [
        (torch.float64, [1e-2, 1e-6], 0),
        (torch.complex128, [1e-3], 1e-3),
        (torch.float32, [1e-3], 0),
    ],
)
def test_a_weak_separate_block_is_not_lost(dtype, sizes, noise, memory):
    x = torch.zeros(100, 100, 100, dtype=dtype)
    x[:90, :90, :90] = low_rank((90,) * 3, (4,) * 3, 0, dtype)
    x /= x.norm()
    for at, size in zip((90, 95), sizes, strict=False):
        x[at : at + 3, at : at + 3, at : at + 3] = size / 5 * torch.randn(3, 3, 3, dtype=dtype)
    x[:90, :90, :90] += noise / 90**1.5 * torch.randn(90, 90, 90, dtype=dtype)
    fit = tp.tucker(x, 4 + 3 * len(sizes), memory=memory)
    assert fit.relative_error < 1.01 * noise + 100 * torch.finfo(dtype).eps


def test_no_global_state_changes_and_nothing_is_printed(capsys):
    x = low_rank((50, 40, 45), (3, 3, 3), 0.1, torch.float32)
    state = torch.get_rng_state()
    with torch.autocast("cpu"):
        first = tp.tucker(x, 3, starts=2)
    assert torch.equal(state, torch.get_rng_state())
    assert tensorly.get_backend() == "numpy"
    assert torch.equal(first.core, tp.tucker(x, 3, starts=2).core)
    assert capsys.readouterr() == ("", "")


def test_tensorly_accepts_the_fit():
    fit = tp.tucker(torch.randn(5, 4, 3), 2)
    with tensorly.backend_context("pytorch"):
        torch.testing.assert_close(tensorly.tucker_to_tensor(fit), fit.to_tensor())


@pytest.mark.parametrize("share", [0.01, 0.1, 0.5])
def test_fractional_rank_is_tensorlys(share):
    x = torch.randn(30, 20, 25)
    assert list(tp.tucker(x, share).rank) == validate_tucker_rank(tuple(x.shape), share)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("target", [0.9, 0.3, 0.05, 1e-5])
def test_max_error_holds(dtype, target):
    x = low_rank((12, 11, 10), (5, 4, 6), 0.03, dtype)
    assert true_error(x, tp.tucker(x, max_error=target)) <= target


@pytest.mark.parametrize(("noise", "target"), [(0.1, 0.102), (0, 1e-4), (1e-12, 1e-10)])
def test_max_error_finds_planted_ranks(noise, target):
    x = low_rank((200, 11, 12), (5, 4, 6), noise)
    assert tp.tucker(x, max_error=target).rank == (5, 4, 6)


def test_some_modes_only():
    x = low_rank((8, 9, 7, 2), (8, 3, 2, 2))
    for fit in (tp.tucker(x, (2, 3), modes=(-2, 1)), tp.tucker(x, max_error=1e-6, modes=(2, 1))):
        assert (fit.core.shape, fit.modes, fit.rank) == ((8, 3, 2, 2), (2, 1), (2, 3))
        assert true_error(x, fit) < 1e-13
    assert true_error(x, tp.tucker(x, 3, modes=[1])) < 1e-13


def test_warm_start_and_fixed_factors():
    x = low_rank((12, 11, 10), (4, 4, 4), 0.3)
    first = tp.tucker(x, 3, gtol=1e-9)
    again = tp.tucker(x, init=first)
    assert again.report.sweeps == 1
    torch.testing.assert_close(again.factors, first.factors)
    start = [orthonormal(n, 3) for n in x.shape]
    fit = tp.tucker(x, init=start, fixed=[1], gtol=1e-9, starts=4)
    torch.testing.assert_close(fit.factors[1], start[1])
    reduced = tp.tucker(multiply(x, [start[1].T], [1]), 3, gtol=1e-9, starts=4)
    torch.testing.assert_close(fit.core.norm(), reduced.core.norm())


@pytest.mark.parametrize("dtype", DOUBLE)
def test_masked_entries_are_ignored_and_recovered(dtype):
    x = low_rank((12, 11, 10), (3, 2, 3), dtype=dtype)
    mask = torch.rand(x.shape) > 0.1
    fits = [tp.tucker(torch.where(mask, x, v), (3, 2, 3), mask=mask) for v in (0, 1e6, torch.nan)]
    assert all(torch.equal(fit.core, fits[0].core) for fit in fits)
    assert true_error(x, fits[0]) < 1e-12
    assert_rises(fits[0].report)


def test_kinetic_with_its_own_mask():
    data = load_kinetic()
    x, mask = torch.tensor(data.tensor), ~torch.tensor(data.missing_values_position).bool()

    def observed_error(fit):
        return float(((x - fit.to_tensor()) * mask).norm() / (x * mask).norm())

    fit = tp.tucker(x, 4, mask=mask.numpy().astype(float))
    assert fit.relative_error == pytest.approx(observed_error(fit))
    assert fit.relative_error < observed_error(tp.tucker(x, 4))
    # Whole spectra are missing, and held-out ones are predicted only to about 0.045.
    with pytest.warns(UserWarning, match="only by overfitting"):
        fit = tp.tucker(x, max_error=0.04, mask=mask)
    assert observed_error(fit) <= 0.04


def test_a_batch_equals_its_items():
    x = torch.stack([low_rank((6, 5, 4), (2, 3, 2), 0.1) * 10.0 ** (40 * i) for i in range(-3, 3)])
    fit = tp.tucker(x.view(2, 3, 6, 5, 4), (2, 3, 2), batch_dims=2, gtol=1e-11)
    assert [u.shape for u in fit.factors] == [(2, 3, 6, 2), (2, 3, 5, 3), (2, 3, 4, 2)]
    for i, j in np.ndindex(2, 3):
        alone = tp.tucker(x[3 * i + j], (2, 3, 2), gtol=1e-11)
        torch.testing.assert_close(fit.to_tensor((i, j)), alone.to_tensor(), atol=0, rtol=1e-6)
        assert fit.errors[i, j] == pytest.approx(alone.relative_error)


@pytest.mark.parametrize(
    "index", [2, np.s_[:, -1], np.s_[..., 1:4:2], np.s_[1, ..., 2], (0, 1, 2), np.s_[2:2]]
)
def test_a_slice_is_rebuilt_alone(index):
    fit = tp.tucker(torch.randn(6, 5, 4), (2, 3), modes=(0, 2))
    torch.testing.assert_close(fit.to_tensor(index), fit.to_tensor()[index])


@pytest.mark.parametrize("conjugate", [True, False])
def test_joint_tucker(conjugate):
    factors = [orthonormal(n, 2, dtype=torch.complex128) for n in (6, 5, 4)]
    tensors = [multiply(torch.randn(2, 2, 2, dtype=torch.complex128), factors) for _ in range(3)]
    tensors.append(torch.randn(6, 5, 4))
    cores, found = fit = tp.joint_tucker(tensors, 2, weights=[1, 2, 3, 0], conjugate=conjugate)
    assert fit.relative_error < 1e-13
    torch.testing.assert_close(fit.to_tensor()[:3], torch.stack(tensors[:3]))
    daggers = [u.mH if conjugate else u.mT for u in found]
    torch.testing.assert_close(cores[3], multiply(tensors[3].to(cores.dtype), daggers))


def test_callback_stops_and_running_out_warns(capsys):
    x = torch.randn(9, 9, 9)
    fit = tp.tucker(x, 3, callback=lambda sweep: sweep.number == 2, tol=0, progress=True)
    assert (fit.report.reason, fit.report.sweeps) == (tp.StopReason.CALLBACK, 2)
    assert "sweep 2" in capsys.readouterr().err
    with pytest.warns(tp.ConvergenceWarning, match="max_iter") as caught:
        assert not tp.tucker(x, 3, max_iter=1, init="random").report.converged
    assert caught[0].filename == __file__


def test_a_copied_fit_holds_no_data():
    fit = tp.tucker(torch.randn(40, 40, 40), 2)
    assert len(pickle.dumps(fit)) < 10_000
    with pytest.raises(ValueError, match="fresh fit"):
        copy.deepcopy(fit).diagnose()


ONES = torch.ones(4, 5, 6)


@pytest.mark.parametrize(
    ("tensor", "options", "message"),
    [
        (
            ONES.new_ones(1).expand(10**5, 10**5, 5),
            {"rank": 6},
            "rank 6 for mode 2 exceeds its size",
        ),
        (ONES, {"rank": (2, 2)}, "2 entries but there are 3 modes"),
        (ONES, {"rank": (2, 0, 2)}, "mode 1 must be a whole number"),
        (ONES, {"rank": 2.0}, "share of the parameters"),
        (ONES, {"rank": "2"}, "rank must be an int"),
        (ONES, {"rank": None}, "give a rank"),
        (ONES, {"max_error": 0.1}, "leave out rank"),
        (ONES, {"rank": None, "max_error": 5}, "for 5% use 0.05"),
        (ONES[0, 0], {}, "at least 2 modes"),
        (ONES[:0], {}, "empty"),
        (np.array([["a"]]), {}, "must hold numbers"),
        ("x.npy", {}, "tensor or a NumPy array"),
        (ONES * torch.nan, {}, "NaN.*mask="),
        (ONES * torch.inf, {"mask": ONES}, "infinite.*mask must be False"),
        (ONES, {"mask": ONES[:2]}, "mask has shape"),
        (ONES, {"mask": ONES * 0}, "no entry observed"),
        (ONES, {"modes": (0, -3)}, "repeat"),
        (ONES, {"modes": (3,)}, "among 0 to 2"),
        (ONES, {"fixed": [0]}, "init must give"),
        (ONES, {"init": [torch.eye(4, 2)]}, "init must hold matrices of shapes"),
        (ONES, {"method": "als"}, "'lmpd', 'hooi'"),
        (ONES, {"method": "hooi", "shift": 1}, "no shift"),
        (ONES, {"shift": -1}, "shift must be"),
        (ONES, {"max_iter": 0}, "max_iter"),
        (ONES, {"n_iter_max": 5}, "unexpected keyword 'n_iter_max'"),
        (ONES, {"memory": 10}, "use at least"),
        (ONES * 1j, {"dtype": torch.float32}, "imaginary"),
    ],
)
def test_bad_input_is_named(tensor, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tp.tucker(tensor, **{"rank": 2, **options})
