import h5py
import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices
from numpy.testing import assert_array_equal

from torch_polar.io import list_tensors, open_tensor, read_tensor


@pytest.mark.parametrize("dtype", ["float64", "float32", "complex64", "int16", "uint8"])
@pytest.mark.parametrize("order", "CF")
def test_every_format_gives_back_the_array(write, cube, dtype, order):
    array = (cube + 1j * cube[::-1] if "complex" in dtype else cube).astype(dtype, order=order)
    tensor = read_tensor(write(array))
    assert tensor.is_contiguous()
    assert_array_equal(tensor.numpy(), array, strict=True)


def test_byte_order_does_not_matter(write, cube):
    assert_array_equal(read_tensor(write(cube.astype(">f8"))).numpy(), cube, strict=True)


def test_case_spaces_and_accents_in_the_path(write, cube):
    path = write(cube)
    renamed = path.rename(path.with_name(f"données d'été [1]{path.suffix.upper()}"))
    assert_array_equal(read_tensor(str(renamed)), cube)


def test_slices_match_numpy(write, cube):
    stored = open_tensor(write(cube))

    @settings(max_examples=25, suppress_health_check=list(HealthCheck))
    @given(basic_indices(cube.shape), st.integers(1, 3))
    def check(index, step):
        items = index if isinstance(index, tuple) else (index,)
        index = tuple(slice(i.start, i.stop, step) if isinstance(i, slice) else i for i in items)
        assert_array_equal(stored[index], np.asarray(cube[index]), strict=True)

    check()
    for index in (3, (0, 0, 0, 0), slice(None, None, -1)):
        with pytest.raises(IndexError):
            stored[index]


def test_which_formats_stream(write, cube):
    path = write(cube)
    whole = {"packed.npz", "legacy.pth", "v6.mat", "v7.mat"}
    assert open_tensor(path).streams == (path.name not in whole)


def test_strides_tell_the_order_in_the_file(tmp_path, cube):
    for order in "CF":
        array = cube.astype(np.int8, order=order)
        np.save(tmp_path / "x.npy", array)
        assert open_tensor(tmp_path / "x.npy").strides == array.strides


def test_the_tensor_is_independent_of_the_file(write, cube):
    path = write(cube)
    stored = open_tensor(path)
    stored.read().zero_()
    tensor = stored.read()
    path.write_bytes(b"")
    assert_array_equal(tensor, cube)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float8_e4m3fn, torch.bool])
def test_narrow_types_are_kept_and_slice_as_numpy(tmp_path, dtype):
    tensor = torch.tensor([[0.0, 1, 2], [4, 0.5, 0]]).to(dtype)
    torch.save(tensor, tmp_path / "x.pt")
    safetensors.torch.save_file({"x": tensor}, tmp_path / "x.safetensors")
    for path in tmp_path.iterdir():
        assert read_tensor(path).dtype == dtype
        assert_array_equal(open_tensor(path)[1], tensor[1].float())


def test_extended_precision_is_read_as_double(tmp_path, cube):
    np.save(tmp_path / "x.npy", cube.astype(np.longdouble))
    assert_array_equal(read_tensor(tmp_path / "x.npy").numpy(), cube, strict=True)


def test_conversion_keeps_the_imaginary_part(tmp_path, cube):
    np.save(tmp_path / "x.npy", cube * 1j)
    assert open_tensor(tmp_path / "x.npy").read(torch.complex64).dtype == torch.complex64
    with pytest.raises(ValueError, match="imaginary"):
        open_tensor(tmp_path / "x.npy").read(torch.float64)


@pytest.mark.filterwarnings("ignore:Sparse")
def test_torch_views_parameters_and_sparse_tensors(tmp_path):
    x = torch.randn(4, 6, dtype=torch.complex64)
    saved = {
        "view": x[1:, ::2].mH,
        "parameter": torch.nn.Parameter(x),
        "expanded": x[:1].expand(3, 6),
        "coo": x.to_sparse(),
        "csr": x.to_sparse_csr(),
    }
    torch.save(saved, tmp_path / "x.pt")
    for key, expected in saved.items():
        assert_array_equal(
            open_tensor(tmp_path / "x.pt", key), expected.detach().to_dense().resolve_conj()
        )


def test_several_tensors_are_listed_with_their_shapes(tmp_path, cube):
    np.savez(tmp_path / "x.npz", first=cube, second=cube[0], ticks=np.arange(3), unit="mV")
    with pytest.raises(ValueError, match=r"2 arrays: first \(3x4x5\), second \(4x5\).*--key"):
        read_tensor(tmp_path / "x.npz")
    with pytest.raises(ValueError, match=r"no entry named third.*first \(3x4x5\)"):
        read_tensor(tmp_path / "x.npz", "third")
    with pytest.raises(ValueError, match="unit is text"):
        read_tensor(tmp_path / "x.npz", "unit")
    assert_array_equal(read_tensor(tmp_path / "x.npz", "second"), cube[0])


def test_dots_and_slashes_both_reach_nested_keys(tmp_path, cube):
    with h5py.File(tmp_path / "x.hdf5", "w") as file:
        file["a/b"], file["c"] = cube, cube[0]
    assert list(list_tensors(tmp_path / "x.hdf5")) == ["a/b", "c"]
    for key in ("a/b", "/a/b", "a.b"):
        assert_array_equal(read_tensor(tmp_path / "x.hdf5", key), cube)


def test_keys_that_collide_stay_apart(tmp_path):
    torch.save({"a.b": torch.zeros(2), "a": {"b": torch.ones(2)}}, tmp_path / "x.pt")
    assert [x[0] for x in list_tensors(tmp_path / "x.pt").values()] == [0, 1]
