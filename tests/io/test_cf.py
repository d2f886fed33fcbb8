"""NetCDF, HDF5 and Zarr: the CF attributes, coordinates, filters and links."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import iris_sample_data
import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import torch_polar as tp
from torch_polar.io import Coordinates, list_tensors, open_tensor, read_tensor

zarr = pytest.importorskip("zarr", minversion="3")  # which needs Python 3.11

OSTIA = Path(iris_sample_data.path, "ostia_monthly.nc")
STORES = {
    "classic.nc": lambda x, path: x.to_netcdf(
        path, format="NETCDF3_CLASSIC", unlimited_dims="time"
    ),
    "large.nc": lambda x, path: x.to_netcdf(path, format="NETCDF3_64BIT"),
    "four.nc": lambda x, path: x.to_netcdf(path, engine="netcdf4", unlimited_dims="time"),
    "plain.h5": lambda x, path: x.to_netcdf(path, engine="h5netcdf"),
    "two.zarr": lambda x, path: x.to_zarr(path, zarr_format=2),
    "three.zarr": lambda x, path: x.to_zarr(path, zarr_format=3, consolidated=False),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr V3 spec")


@pytest.fixture
def field(cube):
    coordinates = {
        "time": np.arange("2020-01-01", "2020-01-04", dtype="datetime64[D]"),
        "site": ["a", "bé", "c", "d"],
        "depth": ("depth", np.arange(5) / 2, {"units": "m"}),
    }
    values = np.where(cube % 7 == 0, np.nan, cube / 4 + 270)
    return xr.DataArray(values, coordinates, list(coordinates), "sst", {"units": "K"})


@pytest.mark.parametrize("name", STORES)
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -999.0, "dtype": "float32"},
        {"_FillValue": -32768, "dtype": "int16", "scale_factor": 0.25, "add_offset": 280.0},
    ],
)
def test_what_xarray_wrote(tmp_path, field, name, encoding):
    field.encoding = encoding
    STORES[name](field.to_dataset(), tmp_path / name)
    stored = open_tensor(tmp_path / name)
    assert (stored.has_gaps, stored.streams, stored.stored_dtype) == (True, True, encoding["dtype"])
    assert_array_equal(stored.read(), field)
    assert_array_equal(stored[1:, ::3, 2], field[1:, ::3, 2])
    found = stored.coordinates
    assert (found.name, found.units, found.names) == ("sst", "K", field.dims)
    assert (found["site"].values, found["depth"].units) == (tuple(field.site.values), "m")
    assert (found["time"].values, found["time"].units[:21]) == ((0, 1, 2), "days since 2020-01-01")


def test_a_stored_tensor_and_a_data_array_give_one_fit(tmp_path, field):
    field.to_netcdf(tmp_path / "x.nc")
    for given in (field, open_tensor(tmp_path / "x.nc")):
        fit = tp.tucker(given, {"depth": 2, "time": 2, "site": 2}, tol=1e-9)
        tp.io.save_fit(fit, tmp_path / "fit.mat")
        loaded = tp.io.load_fit(tmp_path / "fit.mat")
        assert loaded.coordinates == fit.coordinates
        assert (loaded.coordinates["site"].values[1], loaded.coordinates.units) == ("bé", "K")
        assert_allclose(
            loaded.to_tensor().numpy()[field.notnull()], field.values[field.notnull()], rtol=1e-3
        )


def test_a_glob_keeps_the_coordinates_that_its_files_share():
    """Three months of NEMO, each in a file of its own."""
    paths = sorted(Path(iris_sample_data.path, "NEMO").glob("nemo_1m_*.nc"))
    stored = open_tensor(paths[0].with_name("nemo_1m_*.nc"))
    assert (stored.key, stored.has_gaps) == ("tos", True)
    assert_array_equal(stored[:, 0, 200], [open_tensor(path)[0, 200] for path in paths])
    assert stored.coordinates.names == ("frame", "time_counter", "y", "x")


def test_zarr_stored_through_our_codec(tmp_path, cube):
    codec = {"id": "torch_polar", "max_abs_error": 0.5}
    zarr.create_array(tmp_path / "x.zarr", data=cube, zarr_format=2, compressors=codec)
    assert_allclose(read_tensor(tmp_path / "x.zarr"), cube, atol=0.5)


def test_the_land_of_a_real_file_is_missing(tmp_path):
    """The Met Office's OSTIA sea surface temperatures, whose fill value is 1e20."""
    with netCDF4.Dataset(OSTIA) as file:
        expected, latitude = file["surface_temperature"][:], file["latitude"][:]
    (tmp_path / "renamed.h5").write_bytes(OSTIA.read_bytes())
    for path in (OSTIA, tmp_path / "renamed.h5"):
        stored = open_tensor(path)  # not the bounds of the time, which are a matrix too
        assert_array_equal(stored[...], expected.filled(np.nan), strict=True)
        assert_array_equal(stored.coordinates["latitude"].values, latitude)
    assert expected.mask.sum() == 110_970


@pytest.mark.parametrize("layout", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("i2", {}),
        ("f4", {"missing_value": np.float32([3, 5])}),
        ("i2", {"valid_range": np.int16([-2, 6]), "scale_factor": np.float32(0.1)}),
        ("f8", {"valid_min": 0.0}),
        ("i4", {"valid_max": np.int32(4), "add_offset": 0.5}),
        ("i1", {"_Unsigned": "true", "missing_value": np.int8(-1)}),
    ],
)
def test_attributes_mean_what_they_do_to_unidatas_library(tmp_path, layout, dtype, attributes):
    with netCDF4.Dataset(tmp_path / "x.nc", "w", format=layout) as file:
        file.setncatts({"mode": "test", "variables": "all"})
        sizes = [file.createDimension(*pair) for pair in (("y", 4), ("x", 4))]
        variable = file.createVariable("v", dtype, sizes)
        rows = 4 if dtype == "i1" else 3  # a row that is never written
        variable[:rows] = np.arange(-4, 4 * rows - 4).reshape(rows, 4)
        variable.setncatts(attributes)
    with netCDF4.Dataset(tmp_path / "x.nc") as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    assert np.isnan(expected).any()
    assert_allclose(read_tensor(tmp_path / "x.nc"), expected, rtol=1e-6)


def test_attributes_as_they_are_found_in_the_wild(tmp_path, refusal):
    cases = {
        # NCEP's reanalysis gives the range after scaling.
        "unpacked": ("i2", {"scale_factor": 0.5, "add_offset": 100.0, "valid_range": [100.0, 101]}),
        "text": ("f4", {"missing_value": "3"}),
        "too wide": ("i2", {"_FillValue": 3, "missing_value": 1e20}),
    }
    with h5py.File(tmp_path / "x.h5", "w") as file:
        for key, (dtype, attributes) in cases.items():
            file.create_dataset(key, data=np.arange(4, dtype=dtype)).attrs.update(attributes)
        file.create_dataset("single", data=np.float32([0, 1, 2, -9999.9])).attrs[
            "_FillValue"
        ] = -9999.9
        file.create_dataset("bad", data=np.ones(4)).attrs["scale_factor"] = "unknown"
    for key in (*cases, "single"):
        assert read_tensor(tmp_path / "x.h5", key).isnan().tolist() == [False] * 3 + [True]
    assert "scale_factor is not one finite number" in refusal(tmp_path / "x.h5", "bad")


def test_a_cut_netcdf_3_file_is_refused(tmp_path, field, refusal):
    for name in ("classic.nc", "large.nc"):
        STORES[name](field.to_dataset(), tmp_path / name)
        whole = (tmp_path / name).read_bytes()
        for length in (len(whole) - 8, 100, 9):
            (tmp_path / name).write_bytes(whole[:length])
            assert "truncated" in refusal(tmp_path / name)


def test_relatives_are_named_and_not_called_damaged(tmp_path, field, refusal):
    field.to_netcdf(tmp_path / "three.h5", format="NETCDF3_CLASSIC")
    assert_array_equal(read_tensor(tmp_path / "three.h5"), field)
    netCDF4.Dataset(tmp_path / "five.nc", "w", format="NETCDF3_64BIT_DATA").close()
    (tmp_path / "four.hdf").write_bytes(b"\x0e\x03\x13\x01" + bytes(200))
    for name, remedy in (("five.nc", "nccopy"), ("four.hdf", "h4toh5")):
        assert remedy in refusal(tmp_path / name)


def test_hdf5_filters(tmp_path, cube, refusal, monkeypatch):
    monkeypatch.delenv("HDF5_PLUGIN_PATH", raising=False)  # netCDF4 sets it
    hdf5plugin.register(force=True)  # in place of those found there
    filters = {"blosc": hdf5plugin.Blosc(), "zstd": hdf5plugin.Zstd(), "lz4": hdf5plugin.LZ4()}
    large = np.tile(cube, (4, 4, 4))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        for key, options in filters.items():
            file.create_dataset(key, data=large, chunks=large.shape, **options)
        other = file.create_dataset(
            "other", (2, 2), "f8", compression=311, allow_unknown_filter=True
        )
        other.id.write_direct_chunk((0, 0), bytes(32))
    assert "filter (311)" in refusal(tmp_path / "x.h5", "other")
    # In a new process, where the plugins are not yet loaded.
    script = f"""
import sys, torch_polar as tp
sys.modules["hdf5plugin"] = None
try:
    tp.io.read_tensor(sys.argv[1], "blosc")
except ValueError as error:
    print(error)
del sys.modules["hdf5plugin"]
print([tp.io.read_tensor(sys.argv[1], key).sum().item() for key in {list(filters)}])"""
    command = [sys.executable, "-c", script, tmp_path / "x.h5"]
    message, sums = subprocess.check_output(command, text=True).splitlines()
    assert message.endswith("run pip install hdf5plugin")
    assert "blosc (32001)" in message
    assert json.loads(sums) == [large.sum()] * 3


def test_slabs_are_cut_between_chunks(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("series", (100, 40, 40), "f4", chunks=(100, 4, 4))
        file.create_dataset("maps", (100, 40, 40), "f4", chunks=(1, 40, 40))
    outermost = {k: np.argmax(x.strides) for k, x in list_tensors(tmp_path / "x.h5").items()}
    assert outermost == {"series": 1, "maps": 0}


def test_one_dataset_under_several_names(tmp_path, cube, refusal):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["entry/data/x"] = cube
        file["hard"], file["same"] = file["entry/data/x"], file["entry/data"]
        links = {"soft": "/entry/data/x", "entry/near": "data/x", "group": "/same", "twice": "soft"}
        for name, target in (links | {"loop": "/loop", "dangling": "/gone"}).items():
            file[name] = h5py.SoftLink(target)
    assert list(list_tensors(tmp_path / "x.h5")) == ["entry/data/x"]
    for key in (None, "hard", "same/x", "soft", "/entry/near", "group/x", "twice"):
        assert_array_equal(read_tensor(tmp_path / "x.h5", key), cube)
    assert "no entry named gone, to which dangling links" in refusal(tmp_path / "x.h5", "dangling")
    assert "no entry named loop" in refusal(tmp_path / "x.h5", "loop")


def test_no_array_is_chosen_in_place_of_one_behind_a_link(tmp_path, cube, refusal):
    np.arange(3.0).tofile(tmp_path / "secret.bin")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["entry/data"] = h5py.ExternalLink("frames_001.h5", "/data")
        file["flat"] = cube[0, :3]
        scale = file.create_dataset("row", (3,), "f8", external=str(tmp_path / "secret.bin"))
        scale.make_scale()
        file["flat"].dims[0].attach_scale(scale)
    message = refusal(tmp_path / "x.h5")
    assert all(word in message for word in ("entry/data", "frames_001.h5", "--key", "flat (3x5)"))
    row = open_tensor(tmp_path / "x.h5", "flat").coordinates[0]
    assert (row.name, row.values) == ("row", None)


@pytest.mark.parametrize("version", [2, 3])
def test_plain_zarr_has_no_gaps_where_it_has_zeros(tmp_path, cube, version):
    options = {"zarr_format": version, "chunks": (1, 2, 5)} | (
        {"shards": (3, 4, 5)} if version == 3 else {}
    )
    zarr.create_array(tmp_path / "x.zarr", data=cube.astype("i2"), **options)
    stored = open_tensor(tmp_path / "x.zarr")
    assert (stored.has_gaps, stored.coordinates) == (False, None)
    assert_array_equal(stored[...], cube.astype("i2"), strict=True)


def test_a_zarr_store_runs_no_code_and_leads_nowhere(tmp_path, cube, refusal):
    class Trap:
        def __reduce__(self):
            return Path.mkdir, (tmp_path / "sprung",)

    def store(name, **options):
        zarr.create_array(
            tmp_path / name, data=cube, chunks=cube.shape, compressors=None, **options
        )
        return tmp_path / name

    def change(file, **fields):
        file.write_text(json.dumps(json.loads(file.read_text()) | fields))

    two, three = store("two.zarr", zarr_format=2), store("three.zarr")
    (two / "0.0.0").write_bytes(pickle.dumps(Trap()))
    change(two / ".zarray", compressor={"id": "pickle"})
    inner = {"codecs": [{"name": "bytes"}, {"name": "numcodecs.pickle"}], "chunk_shape": [3, 4, 5]}
    change(three / "zarr.json", codecs=[{"name": "sharding_indexed", "configuration": inner}])
    for path in (two, three):
        assert "codec pickle, which is not run" in refusal(path)
    assert not (tmp_path / "sprung").exists()

    linked = store("linked.zarr", zarr_format=2)
    (linked / "0.0.0").rename(tmp_path / "secret")
    (linked / "0.0.0").symlink_to(tmp_path / "secret")
    assert "is a link" in refusal(linked)

    huge = store("huge.zarr", zarr_format=2)
    change(huge / ".zarray", shape=[10**4] * 3)
    assert "claims 8 TB" in refusal(huge)

    store("outside", zarr_format=2)
    zarr.create_group(tmp_path / "group.zarr", zarr_format=2)
    names = ["../outside", str(tmp_path / "outside"), "x"]
    store("group.zarr/v", zarr_format=2, attributes={"_ARRAY_DIMENSIONS": names})
    assert not any(x.values for x in open_tensor(tmp_path / "group.zarr").coordinates.axes)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_the_coordinates_of_a_data_array(field, calendar):
    dates = xr.date_range("1970-02-01", periods=3, freq="MS", calendar=calendar)
    found = Coordinates.from_data_array(field.assign_coords(time=dates))
    days = (31, 59, 90) if calendar == "standard" else (30, 60, 90)
    assert found["time"].values == tuple(86400 * day for day in days)
    assert Coordinates.from_json(json.loads(json.dumps(found.to_json())), field.shape) == found
    with pytest.raises(ValueError, match="does not have 9 numbers"):
        Coordinates.from_json(found.to_json(), (3, 4, 9))
