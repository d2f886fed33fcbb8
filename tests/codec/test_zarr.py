"""Zarr and xarray store through the codec, and find it again by its entry points."""

import pickle
import subprocess
import sys

import numcodecs
import numpy as np
import pytest
import xarray
from packing import distance, field, norm

from torch_polar.codec import encode
from torch_polar.codec.numcodecs import Tucker as Compressor

zarr = pytest.importorskip("zarr", minversion="3")  # which needs Python 3.11

from torch_polar.codec.zarr import Tucker as Serializer  # noqa: E402


def through(zarr_format, **settings):
    if zarr_format == 2:
        return {"compressors": [Compressor(**settings)]}
    return {"serializer": Serializer(**settings), "compressors": None}


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    ("dtype", "order"), [("<f4", "C"), (">f8", "F"), ("<i2", "F"), ("c8", "C")]
)
def test_an_array_with_ragged_chunks(zarr_format, dtype, order):
    x, store = field((30, 25, 20), dtype), {}
    layout = {"order": order} if zarr_format == 2 else {"config": {"order": order}}
    keywords = through(zarr_format, max_error=0.02) | layout
    zarr.create_array(store, data=x, chunks=(20, 25, 20), zarr_format=zarr_format, **keywords)
    y = zarr.open_array(store)[...]
    assert 0.01 < norm(distance(x, y.astype(dtype))) / norm(x) <= 0.02
    assert sum(map(len, store.values())) < x.nbytes / 10


def test_shards():
    x = field((20, 20))
    stored = zarr.create_array(
        {}, data=x, chunks=(10, 10), shards=(20, 20), **through(3, max_abs_error=2)
    )
    assert 1 < distance(x, stored[...]).max() <= 2


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("fill", [np.nan, 1e20, -999])
def test_xarray_keeps_its_gaps_whatever_marks_them(tmp_path, zarr_format, fill):
    x = 20 * field((12, 20, 16))
    x[:, :6, :7] = np.nan
    encoding = {"air": through(zarr_format, max_error=0.01) | {"_FillValue": fill}}
    data = xarray.Dataset({"air": (("time", "y", "x"), x, {"units": "K"})})
    data.to_zarr(
        tmp_path / "x.zarr", encoding=encoding, zarr_format=zarr_format, consolidated=False
    )
    back = xarray.open_zarr(tmp_path / "x.zarr", consolidated=False, chunks=None)["air"]
    assert (back.isnull().values == np.isnan(x)).all()
    assert 0.005 < norm(np.nan_to_num(back.values - x)) / norm(np.nan_to_num(x)) <= 0.01


def test_a_reader_needs_no_import_and_no_torch(tmp_path):
    for version in (2, 3):
        keywords = through(version, max_abs_error=0, fill_value=7)
        zarr.create_array(tmp_path / f"{version}", data=np.eye(9), zarr_format=version, **keywords)
    script = (
        "import sys, zarr; print([zarr.open(name)[...].trace().item() for name in '23'], "
        "'torch' in sys.modules)"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.stdout == "[9.0, 9.0] False\n", run.stderr


def test_configurations_round_trip():
    codec, serializer = (
        Compressor(max_error=np.float32(0.5), fill_value=np.nan),
        Serializer(ratio=9),
    )
    assert codec.get_config() == {"id": "torch_polar", "max_error": 0.5}
    assert numcodecs.get_codec(codec.get_config()) == codec == pickle.loads(pickle.dumps(codec))
    assert Serializer.from_dict(serializer.to_dict()) == pickle.loads(pickle.dumps(serializer))


def test_decoding_into_a_buffer():
    x, codec = np.asfortranarray(field((9, 7))), Compressor(max_error=0)
    out = np.empty_like(x)
    codec.decode(codec.encode(x), out)
    assert (out == x).all()


def test_misuse_is_refused():
    for kind in (Compressor, Serializer):
        with pytest.raises(ValueError, match="give max_error"):
            kind()
    with pytest.raises(TypeError, match="not bytes"):
        Compressor(max_error=0.1).encode(b"already compressed")
    with pytest.raises(TypeError, match="packs numbers"):
        zarr.create_array({}, shape=(3,), dtype="M8[s]", **through(3, max_error=0.1))


def test_a_chunk_of_another_shape_is_refused(tmp_path):
    stored = zarr.create_array(tmp_path, data=np.eye(4), **through(3, max_error=0.1))
    (tmp_path / "c/0/0").write_bytes(encode(np.eye(5), max_error=0.1))
    with pytest.raises(ValueError, match="array's shape and type"):
        stored[...]
