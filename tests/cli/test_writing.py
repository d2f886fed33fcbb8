"""What reconstruct writes: real files, other formats than the original's, and what is refused."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import imagecodecs
import iris_sample_data
import netCDF4
import nibabel
import numpy as np
import pytest
import rasterio
import spectral
import tifffile
import xarray as xr
from numpy.testing import assert_array_equal
from PIL import Image
from rasterio.transform import Affine

import torch_polar as tp
from torch_polar import _atomic
from torch_polar._origin import Origin

IRIS = Path(iris_sample_data.path)
PLACE = "EPSG:32633", Affine(30, 0, 5e5, 0, -30, 4e6)
PIXELS = np.random.default_rng(0).integers(0, 256, (6, 7, 3), dtype="u1")


def there_and_back(run, given, name):
    packed = run(["pack", str(given), "--max-error", "0", "-o", "x.tpz", "--force"])
    written = run(f"reconstruct x.tpz -o {name}")
    assert (packed.status, written.status) == (0, 0), packed.err + written.err
    return packed.err, written.err


@pytest.mark.parametrize("name", ["rotated_pole.nc", "hybrid_height.nc", "orca2_votemper.nc"])
def test_real_climate_files_come_back_whole(run, name):
    assert there_and_back(run, IRIS / name, "y.nc") == ("", "")
    with xr.open_dataset(IRIS / name) as given, xr.open_dataset("y.nc") as found:
        xr.testing.assert_identical(found, given)


def test_one_warning_names_what_is_not_kept(run):
    values = ("y", "x"), np.eye(3), {"units": "m/s"}
    xr.Dataset({"u": values, "v": values, "w": values}, attrs={"title": "wind"}).to_netcdf("x.nc")
    left = "warning: of the original file, {} does not keep the {}\n"
    assert run("fit x.nc --key u --key v --rank 3 -o f.npz").err.endswith(
        left.format("f.npz", "variable w")
    )
    assert "does not keep" not in run("fit x.nc --key u --rank 3").err
    both = "variables v and w"
    assert run("pack x.nc --key u --max-error 0 -o x.tpz").err == left.format("x.tpz", both)
    assert run("reconstruct x.tpz -o y.nc").err == left.format("y.nc", both)
    assert run("reconstruct x.tpz -o y.tif").err.endswith("; its global attributes\n")
    np.savez("x.npz", cube=np.eye(3), rate=250)
    assert run("pack x.npz --max-error 0 -o z.tpz").err == left.format("z.tpz", "variable rate")


def test_a_palette_gives_colours_and_is_put_back(run):
    image = Image.fromarray(PIXELS).quantize(20)
    image.save("x.tif")
    colours = np.asarray(image.convert("RGB"))
    assert_array_equal(tp.io.read_tensor("x.tif"), colours)
    assert there_and_back(run, "x.tif", "y.tif") == ("", "")
    with Image.open("y.tif") as found:
        assert (found.mode, found.tobytes()) == ("P", image.tobytes())
    run.json("fit x.tif --rank 2 -o fit.npz")
    assert "does not keep its palette" in run("reconstruct fit.npz -o z.tif").err
    with Image.open("z.tif") as found:
        assert_array_equal(found, tp.io.load_fit("fit.npz").to_tensor().round().clip(0, 255))


def test_a_map_of_classes_keeps_their_numbers(run):
    colormap = np.zeros((3, 256), "u2")
    colormap[0, [4, 7]] = 65535
    for classes, merged in (([7, 9], False), ([4, 7], True)):
        tifffile.imwrite("x.tif", np.uint8([classes] * 2), colormap=colormap)
        warned, _ = there_and_back(run, "x.tif", "y.tif --force")
        assert ("indices of one colour" in warned) == merged
        assert tifffile.imread("y.tif")[0].tolist() == ([4, 4] if merged else classes)


@pytest.mark.parametrize("widths", [(3, 3), (3, 2)])
def test_the_images_of_an_ome_tiff(run, widths):
    with tifffile.TiffWriter("x.tif", ome=True) as file:
        for width, name in zip(widths, "AB", strict=True):
            metadata = {"axes": "ZYX", "Name": name, "PhysicalSizeZ": 2}
            file.write(PIXELS[..., :width], photometric="minisblack", metadata=metadata)
    stacked = widths[0] == widths[1]
    Path("x.tfw").touch()
    run.json(f"pack x.tif {'' if stacked else '--key series1'} --max-error 0 -o x.tpz")
    assert "the file x.tfw" in run("reconstruct x.tpz -o y.tif").err
    with tifffile.TiffFile("y.tif") as found:
        assert [x.name for x in found.series] == (["A", "B"] if stacked else ["B"])
        assert_array_equal(found.series[-1].asarray(), PIXELS[..., : widths[1]])


@pytest.mark.parametrize("name", ["y.nc", "y.zarr"])
def test_groups_unsigned_bytes_and_a_valid_range(run, name):
    pytest.importorskip("zarr", minversion="3")
    with netCDF4.Dataset("x.nc", "w") as file:
        file.createDimension("t", None)
        file.createVariable("t", "i4", ("t",))[:] = [1, 2, 3]
        file.createGroup("a").createDimension("x", 2)
        counts = file["a"].createVariable("w", "i1", ("t", "x"), fill_value=-1)
        counts[:] = [[-56, 1], [2, 3], [4, 6]]
        counts.setncatts({"_Unsigned": "true", "valid_range": np.int8([0, -6])})
    run.json("fit x.nc --rank 1 -o fit.npz")
    assert run(f"reconstruct fit.npz -o {name}")[::2] == (0, "")
    found = tp.io.open_tensor(name, "a/w")
    assert_array_equal(found[...], tp.io.load_fit("fit.npz").to_tensor())
    assert found.coordinates["t"].values == (1, 2, 3)


@pytest.mark.parametrize("kind", ["nodata", "mask", "palette"])
def test_a_map_in_colour_keeps_its_gaps_and_its_type(run, kind):
    seen = PIXELS[..., 0] > 60
    values = (1 + PIXELS.transpose(2, 0, 1)[: 1 if kind == "palette" else 3] // 64) * seen
    options = {"mask": {}, "nodata": {"nodata": 0}}.get(kind, {"nodata": 0, "photometric": kind})
    with rasterio.open(
        "x.tif", "w", "GTiff", 7, 6, len(values), *PLACE, "uint8", **options
    ) as file:
        file.write(values)
        if kind == "mask":
            file.write_mask(seen)
        if kind == "palette":
            file.write_colormap(1, {n: (n // 2, 0, 50 * n) for n in range(5)})
    assert_array_equal(tp.io.read_tensor("x.tif").isnan().all(-1), ~seen)
    assert there_and_back(run, "x.tif", "exact.tif") == ("", "")
    run.json("fit x.tif --rank 2 --max-iter 5 -o fit.npz")
    run.json("reconstruct fit.npz --gaps-of x.tif -o near.tif")
    with rasterio.open("exact.tif") as exact, rasterio.open("near.tif") as near:
        assert_array_equal(exact.read(), values)
        for found in (exact, near):
            assert found.dtypes[0] == "uint8"
            assert (found.read_masks().astype(bool) == seen).all()


def test_a_palette_that_gdal_added_to_a_grey_image(run):
    with rasterio.open("x.tif", "w", "GTiff", 7, 6, 1, *PLACE, "uint8") as file:
        file.write(PIXELS[..., 0], 1)
        file.write_colormap(1, {3: (9, 8, 7)})
    there_and_back(run, "x.tif", "y.tif")
    with rasterio.open("y.tif") as found:
        assert found.colormap(1)[3][:3] == (9, 8, 7)


def test_dimensions_and_scales_keep_their_names(run):
    with h5py.File("x.h5", "w") as file:
        file["cov"], file["t"] = np.ones((3, 3, 2)), [1, 2, 4]
        file["t"].make_scale("Time")
        for dimension in (file["cov"].dims[0], file["cov"].dims[1]):
            dimension.label = "lag"
            dimension.attach_scale(file["t"])
    there_and_back(run, "x.h5", "y.h5")
    with h5py.File("y.h5") as found:
        assert [x.label for x in found["cov"].dims] == ["lag", "lag", ""]
        assert found["cov"].dims[1]["Time"] == found["t"]
    run.json("reconstruct x.tpz -o y.nc")
    with netCDF4.Dataset("y.nc") as found:
        assert found["cov"].dimensions == ("lag", "lag", "mode_2")


def test_imagej_shows_intensities_through_its_palette(run):
    lut = np.tile(np.arange(256, dtype="u2") * 256, (3, 1)) // np.uint16([[1], [2], [4]])
    tifffile.imwrite("x.tif", PIXELS[..., 0], imagej=True, colormap=lut)
    assert_array_equal(tp.io.read_tensor("x.tif"), PIXELS[..., 0])
    there_and_back(run, "x.tif", "y.tif")
    with tifffile.TiffFile("y.tif") as found:
        assert_array_equal(found.pages[0].colormap, lut)


@pytest.mark.parametrize("colours", [(3,), (4,), ()])
def test_an_animation_of_16_bits_has_all_its_frames(run, colours):
    frames = np.random.default_rng(0).integers(0, 2**16, (4, 5, 6, *colours), dtype="u2")
    frames[2] = frames[1]
    Path("x.png").write_bytes(
        imagecodecs.apng_encode(frames, photometric="rgb" if colours else "gray")
    )
    assert_array_equal(tp.io.read_tensor("x.png"), frames)
    there_and_back(run, "x.png", "y.png")
    assert_array_equal(imagecodecs.apng_decode(Path("y.png").read_bytes()), frames)


def test_an_ome_tiff_may_be_renamed(run):
    planes = "".join(
        f'<TiffData IFD="{z}" FirstZ="{z}"><UUID FileName="old.ome.tif">urn:1</UUID></TiffData>'
        for z in range(6)
    )
    xml = (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"><Image ID="Image:0">'
        '<Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="3" SizeY="7" SizeZ="6" SizeC="1" '
        f'SizeT="1" PhysicalSizeZ="2">{planes}</Pixels></Image></OME>'
    )
    tifffile.imwrite("new.tif", PIXELS, photometric="minisblack", description=xml, metadata=None)
    assert tp.io.open_tensor("new.tif").coordinates["z"].values == (0, 2, 4, 6, 8, 10)
    assert there_and_back(run, "new.tif", "y.tif") == ("", "")
    assert_array_equal(tifffile.imread("y.tif"), PIXELS)
    assert b"old.ome.tif" not in Path("y.tif").read_bytes()


def test_a_geotiff_is_read_with_its_scales_and_its_place(run):
    with rasterio.open("x.tif", "w", "GTiff", 7, 6, 3, *PLACE, "uint8") as file:
        file.write(PIXELS.transpose(2, 0, 1))
        file.scales, file.offsets = (0.5, 1, 2), (0, -1, 3)
        centre = file.xy(2, 3)
    stored = tp.io.open_tensor("x.tif")
    assert_array_equal(stored[:, 1:, 1:], (PIXELS * [0.5, 1, 2] + [0, -1, 3])[:, 1:, 1:])
    assert (stored.coordinates["x"].values[3], stored.coordinates["y"].values[2]) == centre
    assert "its georeferencing" in there_and_back(run, "x.tif", "y.hdr")[1]


def test_nifti_colours(run):
    voxels = PIXELS.view([(name, "u1") for name in "RGB"])
    nibabel.save(nibabel.Nifti1Image(voxels, np.eye(4)), "x.nii")
    there_and_back(run, "x.nii", "y.nii")
    assert_array_equal(nibabel.load("y.nii").dataobj, voxels)


def test_bare_numbers_become_png_envi_and_zarr(run):
    pytest.importorskip("zarr", minversion="3")
    np.save("x.npy", PIXELS)
    there_and_back(run, "x.npy", "y.png")
    with Image.open("y.png") as found:
        assert_array_equal(found, PIXELS)
    for name in ("a.hdr", "b.bsq", "c.img"):
        run.json(f"reconstruct x.tpz -o {name}")
        image = spectral.envi.open(f"{name[0]}.hdr", name.replace("hdr", "img"))
        with image.fid:
            assert_array_equal(image.asarray(), PIXELS)
    run.json("reconstruct x.tpz -o y.zarr")
    assert_array_equal(xr.open_zarr("y.zarr").tensor, PIXELS)
    assert "y.zarr exists" in run.error("reconstruct x.tpz -o y.zarr")
    run.json("reconstruct x.tpz -o y.zarr --force")
    assert "a.hdr exists" in run.error("reconstruct x.tpz -o a.bil")
    Path("mine.zarr").mkdir()
    Path("mine.zarr/notes.txt").touch()
    assert "no Zarr store" in run.error("reconstruct x.tpz -o mine.zarr --force")


@pytest.mark.parametrize(
    ("values", "name", "words"),
    [
        (PIXELS / 255, "y.png", "these run from"),
        (PIXELS - 9.0, "y.png", "whole numbers from 0 to 65535"),
        (np.ones((2, 3, 4, 5)), "y.png", "this is 2x3x4x5"),
        (np.full((2, 3), np.nan), "y.png", "gaps"),
        (np.ones((2, 3, 4, 5)), "y.hdr", "(line, sample, band)"),
        (np.ones(5), "y.tif", "two modes"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(run, values, name, words):
    tp.io.encode_file(values, "x.tpz", max_error=0)
    assert words in run.error(f"reconstruct x.tpz -o {name}")
    assert os.listdir() == ["x.tpz"]


def save_with(origin):
    fit = tp.tucker(np.ones((2, 3, 4)), 1)
    fit.coordinates = tp.io.Coordinates(tuple(map(tp.io.Axis, "abc")), "v", {}, origin)
    tp.io.save_fit(fit, "fit.npz")


@pytest.mark.parametrize(
    ("name", "format", "details"),
    [
        ("y.tif", "tiff", {"tags": {"273": np.array([8])}}),
        ("y.tif", "tiff", {"description": '<OME><BinaryOnly MetadataFile="x"/></OME>'}),
        ("y.tif", "tiff", {"_layout": {"axes": "ZYX", "dtype": "O"}}),
        ("y.tif", "tiff", {"_layout": {"axes": "ZYX"}, "ImageJ metadata": {"a": "b\nimages=9"}}),
        ("y.tif", "tiff", {"_layout": {"axes": "ZYX"}, "OME metadata": "<!DOCTYPE a><OME/>"}),
        ("y.png", "image", {"_layout": {"dtype": "uint8"}, "text": [b"IDATxx"]}),
        ("y.nii", "nifti", {"description": {"vox_offset": np.float32(9)}}),
        ("y.nii", "nifti", {"_geometry": [np.ones(3)]}),
        ("y.hdr", "envi", {"header fields": {"data file": "other.img"}}),
        ("y.hdr", "envi", {"header fields": {"a": "b\nbands = 9"}}),
        ("y.nc", "cf", {"variable a": [{"values": np.ones(2)}]}),
        ("y.h5", "cf", {"_layout": {"key": 7}}),
    ],
)
def test_what_is_carried_is_checked(run, name, format, details):
    save_with(Origin.of(format, details))
    assert "what was kept of the original file is damaged" in run.error(
        f"reconstruct fit.npz -o {name}"
    )
    assert os.listdir() == ["fit.npz"]
    run.json("reconstruct fit.npz -o y.npy")


def test_carried_names_stay_inside_a_zarr_store(run):
    pytest.importorskip("zarr", minversion="3")
    variable = [{"dimensions": [], "attributes": {}, "values": np.int8(1)}]
    save_with(Origin.of("cf", {"_layout": {"key": "../v"}, "variable ../w": variable}))
    assert "its variable ../w" in run("reconstruct fit.npz -o y.zarr").err
    assert sorted(os.listdir()) == ["fit.npz", "y.zarr"]


def test_carried_arrays_are_plain_and_bounded():
    (_, kind, shape, data) = Origin.of("", {"x": np.zeros(2**22)}).encoded["x"]
    for records in (
        [["array", "|O", shape, data]],
        [["array", kind, [3], data]],
        [["bytes", data]] * 2,
    ):
        with pytest.raises(ValueError, match="it holds"):
            Origin("", {"x": ["list", *records]}).details()


def test_an_origin_of_a_later_version_is_passed_over(run):
    save_with(Origin("cf"))
    arrays = dict(np.load("fit.npz"))
    record = json.loads(bytes(arrays["coordinates"])) | {"origin": {"version": 2}}
    np.savez(
        "fit.npz", **arrays | {"coordinates": np.frombuffer(json.dumps(record).encode(), "u1")}
    )
    assert "upgrade torch-polar" in run("reconstruct fit.npz -o y.nc").err


@pytest.mark.parametrize(
    ("content", "name", "words"),
    [
        (b"PAR1\x15\x04" + bytes(20) + b"PAR1", "x.parquet", "it is Parquet"),
        (b"PAR1\x15\x04" + bytes(20) + b"PAR1", "x.csv", "pandas.read_parquet"),
        (b"ARROW1\0\0" + bytes(20), "x.feather", "Feather"),
        (bytes(128) + b"DICM", "IM0001", "DICOM"),
    ],
)
def test_formats_that_are_not_read_are_named(run, content, name, words):
    Path(name).write_bytes(content)
    assert words in run.error(f"fit {name}")


@pytest.mark.parametrize("writer", ["writing", "writing_folder"])
def test_sigterm_leaves_nothing_half_written(writer):
    script = (
        "import runpy, signal, sys\n"
        f"writer = runpy.run_path(sys.argv[1])[{writer!r}]\n"
        "with writer('a', True), writer('b', True):\n"
        "    signal.raise_signal(signal.SIGTERM)\n"
    )
    ended = subprocess.run([sys.executable, "-c", script, _atomic.__file__], check=False)
    assert (ended.returncode, os.listdir()) == (-signal.SIGTERM, [])
    with getattr(_atomic, writer)("a", True):
        pass
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_ctrl_c_waits_for_a_block_that_must_end(request):
    # A job that a shell starts in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    steps = []

    def interrupted():
        with _atomic.uninterrupted():
            signal.raise_signal(signal.SIGINT)
            steps.append("ended")

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert steps == ["ended"]
