from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_allclose

import torch_polar as tp
from torch_polar.io import load_fit, save_fit

SAMPLES = Path(__file__).parent / "data"
# De Lathauwer, De Moor and Vandewalle (2000). Its Tucker (2, 2, 1) core has the norm 10.516173.
DE_LATHAUWER = np.array([[[0, -1], [1, 4]], [[2, -2], [3, -5]], [[4, 3], [5, -6]]], float)
FITS = {
    "tucker": lambda x: tp.tucker(x, (2, 2, 1)),
    "partial": lambda x: tp.tucker(x, (2, 3), modes=(0, 2)),
    "batched": lambda x: tp.tucker(x, 2, batch_dims=1),
    "joint": lambda x: tp.joint_tucker(x, 2, conjugate=False),
    "cp": lambda x: tp.orthogonal_cp(x, 2),
    "batched cp": lambda x: tp.orthogonal_cp(x, 2, batch_dims=1),
    "normal": lambda x: tp.joint_diagonalize(x - x.mH, 2, structure="normal"),
    "rank one": tp.rank_one,
    "diagonal": lambda x: tp.joint_diagonalize(x + x.mH, 2, structure="hermitian"),
}


@pytest.mark.filterwarnings("ignore::torch_polar.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("kind", FITS)
def test_round_trip(tmp_path, device, kind, dtype):
    fit = FITS[kind](torch.randn(3, 4, 4, dtype=dtype, device=device))
    for name in ("fit.npz", "FIT.MAT"):
        save_fit(fit, tmp_path / name)
        loaded = load_fit(tmp_path / name)
        assert type(loaded) is type(fit)
        assert (loaded.rank, loaded.report) == (fit.rank, fit.report)
        assert loaded.relative_error == fit.relative_error
        torch.testing.assert_close(loaded.to_tensor(), fit.to_tensor().cpu())
        if "batched" in kind:
            torch.testing.assert_close(loaded.errors, fit.errors.cpu())
    assert np.load(tmp_path / "fit.npz")["version"] == 1 + (kind in ("batched cp", "normal"))


@pytest.mark.parametrize(("name", "load"), [("fit.npz", np.load), ("fit.mat", scipy.io.loadmat)])
def test_the_file_opens_without_this_package(tmp_path, name, load):
    tensor = torch.randn(3, 4, 5, dtype=torch.complex128)
    save_fit(tp.tucker(tensor, (3, 4, 5)), tmp_path / name)
    file = load(tmp_path / name)
    parts = [file[key] for key in ("core", "factor_0", "factor_1", "factor_2")]
    assert_allclose(np.einsum("abc,ia,jb,kc->ijk", *parts), tensor, atol=1e-12)


@pytest.mark.parametrize("name", ["fit_v1.npz", "fit_v1.mat"])
def test_version_1_stays_readable(name):
    fit = load_fit(SAMPLES / name)
    assert fit.rank == (2, 2, 1)
    assert fit.core.norm() == pytest.approx(10.516173, abs=1e-6)
    error = np.linalg.norm(fit.to_tensor().numpy() - DE_LATHAUWER) / np.linalg.norm(DE_LATHAUWER)
    assert fit.relative_error == pytest.approx(error)


def sample_fields():
    with np.load(SAMPLES / "fit_v1.npz") as file:
        return dict(file)


def test_a_fit_that_matlab_saved_again(tmp_path):
    fields = sample_fields()
    changed = {"core": fields["core"][..., 0], "shape": fields["shape"].astype(float)}
    scipy.io.savemat(tmp_path / "fit.mat", fields | changed, do_compression=True)
    assert load_fit(tmp_path / "fit.mat").core.shape == (2, 2, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "version 3.*upgrade"),
        ({"coordinates": np.frombuffer(b'{"axes": []}', np.uint8)}, "do not have 3 axes"),
        ({"format": "other"}, "not a fit file"),
        ({"factor_1": np.ones((5, 2))}, r"factor_1 has the shape \(5, 2\)"),
        ({"core": np.full((2, 2, 1), np.nan)}, "core holds NaN"),
        ({"modes": [0, 0, 1]}, "modes"),
        ({"core": np.array([print])}, "no array named core"),
    ],
)
def test_invalid_fits_name_the_cause(tmp_path, change, message):
    np.savez(tmp_path / "fit.npz", **sample_fields() | change)
    with pytest.raises(ValueError, match=message):
        load_fit(tmp_path / "fit.npz")


def loads_or_is_refused(path):
    try:
        fit = load_fit(path)
    except ValueError as error:
        message = str(error)
    else:
        assert fit.to_tensor().shape == tuple(fit.shape)
        return
    assert message.isprintable()
    assert path.name in message


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["fit_v1.npz", "fit_v1.mat"])
def test_fuzzed_bytes(tmp_path, name):
    whole = (SAMPLES / name).read_bytes()

    @settings(max_examples=150)
    @given(st.integers(0, len(whole)), st.integers(0, 8), st.binary(max_size=8))
    def check(at, removed, inserted):
        (tmp_path / name).write_bytes(whole[:at] + inserted + whole[at + removed :])
        loads_or_is_refused(tmp_path / name)

    check()


@pytest.mark.parametrize("model", ["tucker", "cp"])
def test_fuzzed_fields(tmp_path, model):
    save_fit(FITS[model](DE_LATHAUWER), tmp_path / "good.npz")
    with np.load(tmp_path / "good.npz") as file:
        fields = dict(file)
    shapes = arrays.array_shapes(min_dims=0, min_side=0, max_side=3)
    values = st.one_of(
        st.none(),
        st.sampled_from(["tucker", "cp", "symmetric", "hermitian", *fields.values()]),
        st.lists(st.integers(-1, 4), max_size=4),
        arrays.arrays(st.sampled_from(["?", "i8", "f2", "f8", "c8"]), shapes),
    )

    @settings(max_examples=150)
    @given(st.dictionaries(st.sampled_from([*fields, "errors"]), values, min_size=1, max_size=2))
    def check(changes):
        kept = {name: value for name, value in (fields | changes).items() if value is not None}
        np.savez(tmp_path / "fit.npz", **kept)
        loads_or_is_refused(tmp_path / "fit.npz")

    check()


def test_saving_refuses_what_it_should(tmp_path):
    fit = load_fit(SAMPLES / "fit_v1.npz")
    with pytest.raises(ValueError, match=r"\.npz or \.mat"):
        save_fit(fit, tmp_path / "fit.npy")
    with pytest.raises(TypeError, match="TuckerFit or CPFit"):
        save_fit(tmp_path / "fit.npz", fit)
    (tmp_path / "fit.npz").write_text("precious")
    with pytest.raises(FileExistsError):
        save_fit(fit, tmp_path / "fit.npz", overwrite=False)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["precious"]
