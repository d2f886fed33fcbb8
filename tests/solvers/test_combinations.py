"""Batches, starts, slabs, tied modes, new data and diagnosis, in combination."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import tensorly
import torch
from matrices import DTYPES, orthonormal
from tensors import DOUBLE, assert_rises, low_rank, multiply, rank_one_terms, true_error

import torch_polar as tp

pytestmark = pytest.mark.filterwarnings("error::torch_polar.ConvergenceWarning")
close = torch.testing.assert_close


def terms(shape, noise, dtype=torch.float64):
    x = rank_one_terms(torch.tensor([3.0, 2, 1]), [orthonormal(n, 3, dtype=dtype) for n in shape])
    return x + noise * torch.randn_like(x) / x.numel() ** 0.5


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("memory", [None, 30_000])
@pytest.mark.parametrize("solver", [tp.tucker, tp.orthogonal_cp])
def test_a_batch_with_starts_in_slabs_equals_its_items(dtype, memory, solver):
    x = torch.stack([terms((20, 7, 6), 0.1, dtype) * scale for scale in (1, 1e-60, 7)])
    fit = solver(x, 2, batch_dims=1, starts=3, memory=memory, gtol=1e-10)
    alone = [solver(item, 2, gtol=1e-10) for item in x]
    assert fit.report.objective[-1] == pytest.approx(sum(f.report.objective[-1] for f in alone))
    for index, one in enumerate(alone):
        close([u[index] for u in fit.factors], one.factors, atol=1e-7, rtol=0)
        close(fit[0][index] / x[index].norm(), one[0] / x[index].norm(), atol=1e-7, rtol=0)
        assert fit.errors[index] == pytest.approx(one.relative_error)
    close(fit.transform(x), fit[0])
    assert true_error(x, fit) == pytest.approx(fit.relative_error)


@pytest.mark.parametrize("solver", [tp.tucker, tp.orthogonal_cp])
def test_an_item_of_a_streamed_batch_is_diagnosed(solver):
    x = torch.stack([terms((6, 4, 3), 0.1), 5 * terms((6, 4, 3), 0.1)])
    fit = solver(x, 2, batch_dims=1, memory=4000, gtol=1e-10)
    ours, alone = fit.diagnose(item=1), solver(x[1], 2, gtol=1e-10).diagnose()
    assert ours.verdict is tp.Verdict.MAXIMUM
    close(ours.eigenvalues, alone.eigenvalues, atol=1e-6, rtol=0)
    with pytest.raises(tp.InputError, match="item must pick one"):
        fit.diagnose()


def test_max_error_serves_every_item_of_a_batch():
    x = torch.stack([low_rank((9, 8, 7), (2, 3, 2)), 1e-3 * low_rank((9, 8, 7), (3, 2, 2))])
    fit = tp.tucker(x, max_error=1e-4, batch_dims=1)
    assert fit.rank == (3, 3, 2)
    assert fit.errors.max() < 1e-12


def test_max_error_takes_the_fewest_orthogonal_terms():
    x = terms((8, 7, 6), 0)
    ranks = [tp.orthogonal_cp(x, max_error=error).rank for error in (0.7, 0.3, 1e-6)]
    assert ranks == [1, 2, 3]
    with pytest.warns(tp.ConvergenceWarning, match="all 3 orthogonal terms"):
        assert tp.orthogonal_cp(torch.randn(3, 4, 5), max_error=0.01).rank == 3


@pytest.mark.parametrize("dtype", DOUBLE)
def test_tied_modes_share_a_factor(dtype):
    u, w = orthonormal(8, 3, dtype=dtype), orthonormal(5, 3, dtype=dtype)
    for solver, x in (
        (tp.tucker, multiply(torch.randn(3, 3, 3, dtype=dtype), [u, w, u])),
        (tp.orthogonal_cp, rank_one_terms(torch.tensor([3.0, -2, 1]), [u, w, u])),
    ):
        assert true_error(x, solver(x, 3, tied=(0, 2))) < 1e-9
        noisy = x + 0.02 * torch.randn_like(x)
        fit = solver(noisy, 2, tied=[(0, 2)], gtol=1e-10)
        assert torch.equal(fit.factors[0], fit.factors[2])
        assert fit.relative_error == pytest.approx(true_error(noisy, fit))
        assert_rises(fit.report)

        def objective(a, b, noisy=noisy, solver=solver):
            core = multiply(noisy, [a.mH, b.mH, a.mH])
            kept = core if solver is tp.tucker else torch.einsum("ppp->p", core)
            return (kept * kept.conj()).real.sum()

        assert tp.diagnose(objective, fit.factors[:2]).verdict is tp.Verdict.MAXIMUM
        assert solver(noisy, 2, tied=(0, 2), init=fit).report.sweeps == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tied": (0, 1)}, "equal sizes"),
        ({"tied": [(0, 2), (2, 1)]}, "at most once"),
        ({"tied": (0, 2), "rank": (2, 2, 3)}, "tied modes one rank"),
        ({"tied": (0, 2), "rank": None, "max_error": 0.1}, "cannot choose"),
    ],
)
def test_bad_ties_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tp.tucker(torch.ones(4, 5, 4), **{"rank": 2, **options})


@pytest.mark.parametrize("dtype", DTYPES)
def test_transform_of_new_data(dtype):
    x, new = torch.randn(6, 5, 4, dtype=dtype), torch.randn(3, 9, 5, 4, dtype=dtype)
    fit = tp.tucker(x, (3, 2), modes=(2, 1))
    close(fit.transform(x.numpy()), fit.core)
    close(fit.transform(new), multiply(new, [u.mH for u in fit.factors], [3, 2]))
    close(fit.transform(new[0, 0]), fit.transform(new)[0, 0])
    for conjugate in (True, False):
        for joint in (
            tp.joint_tucker(x, 2, conjugate=conjugate),
            tp.joint_diagonalize(x, 2, conjugate=conjugate, starts=1),
        ):
            close(joint.transform(x), joint[0])
            close(joint.transform(x[2]), joint[0][2])
    matrices = x @ x.mH
    hermitian = tp.joint_diagonalize(matrices, structure="hermitian", starts=1)
    close(hermitian.transform(matrices), hermitian.weights, atol=1e-4, rtol=1e-4)
    with pytest.raises(ValueError, match=r"x has shape \(6, 4, 5\)"):
        fit.transform(x.mT)


def test_starts_as_in_tensorly():
    x = low_rank((7, 8, 9), (3, 3, 3), 0.1)
    fit = tp.tucker(x, (2, 3), modes=(1, 2), gtol=1e-9)
    again = tp.tucker(x, init=fit)
    assert (again.modes, again.rank, again.report.sweeps) == ((1, 2), (2, 3), 1)
    assert torch.equal(tp.tucker(x, 3, init="svd").core, tp.tucker(x, 3).core)
    peer = tensorly.decomposition.tucker(x.numpy(), [3] * 3)
    for init in (peer, tuple(peer), [peer.core, tuple(peer.factors)]):
        assert tp.tucker(x, init=init).core.norm() == pytest.approx(np.linalg.norm(peer.core))


def test_a_fixed_factor_keeps_its_span_with_a_warning():
    x, start = torch.randn(6, 5, 4), [torch.randn(6, 2), torch.randn(5, 2), torch.randn(4, 2)]
    with pytest.warns(UserWarning, match=r"init\[1\] is not orthonormal") as caught:
        u = tp.tucker(x, init=start, fixed=[1]).factors[1]
    assert [warning.filename for warning in caught] == [__file__]
    close(u @ u.T @ start[1], start[1])


def test_a_pyttb_tensor_is_fitted():
    pyttb = pytest.importorskip("pyttb")
    x = low_rank((6, 5, 4), (2, 2, 2), 0.1).numpy()
    for solver in (tp.tucker, tp.orthogonal_cp):
        close(list(solver(pyttb.tensor(x), 2)), list(solver(x, 2)))


@pytest.mark.parametrize("solver", [tp.tucker, tp.orthogonal_cp, tp.joint_tucker])
@pytest.mark.parametrize("change", [lambda x: x.__imul__(2), lambda x: x.sort(0)])
def test_changed_data_are_not_diagnosed(solver, change):
    x = np.random.default_rng(0).normal(size=(5, 4, 4))
    fit = solver(x[None] if solver is tp.joint_tucker else x, 2)
    change(x)
    with pytest.raises(ValueError, match="have changed"):
        fit.diagnose()


def test_a_changed_objective_is_not_diagnosed():
    a = torch.randn(4, 4)
    found = tp.maximize(lambda u: (a @ u).square().sum(), torch.randn(4, 2))
    a[0] += 1
    with pytest.raises(ValueError, match="have changed"):
        found.diagnose()


def test_the_report_holds_the_error_of_each_sweep():
    x = torch.randn(9, 8, 7, dtype=torch.float64)
    for fit in (
        tp.tucker(x, 3),
        tp.orthogonal_cp(x, 2),
        tp.joint_diagonalize(x @ x.mT, structure="hermitian"),
    ):
        assert len(fit.report.error) == fit.report.sweeps
        assert fit.report.error[-1] == pytest.approx(fit.relative_error)


def test_an_input_error_has_fields_and_can_be_pickled():
    with pytest.raises(tp.InputError) as caught:
        tp.tucker(torch.ones(4, 5, 6), max_error=5)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.argument, error.remedy) == ("max_error", "for 5% use 0.05")
    assert str(error) == f"max_error {error.cause}; for 5% use 0.05"


def test_results_pickled_by_the_first_release_open():
    stored = torch.load(Path(__file__).with_name("results-v1.pt"), weights_only=False)
    for name in ("tucker", "cp"):
        fit = copy.deepcopy(stored[name])
        assert fit.relative_error == pytest.approx(true_error(stored["tensor"], fit))
        close(fit.transform(stored["tensor"]), fit[0])
        assert (fit.report.converged, fit.report.error, fit.errors) == (True, [], None)
    assert tp.tucker(stored["tensor"], init=stored["tucker"]).rank == (2, 2, 2)
    assert stored["solution"].report.reason is tp.StopReason.STATIONARY
    assert isinstance(stored["sweep"], tp.Sweep)
    assert stored["diagnosis"].verdict is tp.Verdict.MAXIMUM
