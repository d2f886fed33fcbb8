"""TIFF, ordinary images, frames, NIfTI, ENVI and raw binary."""

import gzip
import sys
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from spectral.io import envi

from torch_polar.io import open_tensor, read_tensor

NIBABEL_FILES = Path(nibabel.__file__).parent / "tests" / "data"


@pytest.fixture
def stack():
    return np.random.default_rng(0).integers(0, 4000, (2, 5, 18, 20), np.uint16)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">", "bigtiff": True},
        {"compression": "zlib", "predictor": True, "tile": (16, 16)},
        {"compression": "lzw"},
        {"imagej": True, "truncate": True},
        {"ome": True, "compression": "zlib"},
    ],
)
def test_tiff_stacks(tmp_path, stack, options, refusal):
    path = tmp_path / "x.tif"
    tifffile.imwrite(path, stack, **options)
    stored = open_tensor(path)
    assert (stored.streams, stored.coordinates.names[-2:]) == (True, ("y", "x"))
    assert_array_equal(stored[...], stack, strict=True)
    assert_array_equal(stored[1, 1::2, 3:, ::7], stack[1, 1::2, 3:, ::7])
    path.write_bytes(path.read_bytes()[: stack.nbytes // 2])
    assert "truncated" in refusal(path)


def test_tiff_stacks_written_page_by_page(tmp_path, stack):
    first, *rest = map(Image.fromarray, stack[0])
    first.save(tmp_path / "pillow.tiff", save_all=True, append_images=rest)
    for page in stack[0]:
        tifffile.imwrite(tmp_path / "appended.tif", page, append=True)
    for path in tmp_path.iterdir():
        assert_array_equal(read_tensor(path), stack[0])


def test_tiff_spacing_and_gaps(tmp_path, stack):
    imagej = {"axes": "TZYX", "unit": "um", "spacing": 3, "finterval": 0.5}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(4, 4), metadata=imagej)
    ome = {"axes": "TZYX", "PhysicalSizeZ": 3, "PhysicalSizeX": 0.25, "TimeIncrement": 0.5}
    tifffile.imwrite(tmp_path / "b.ome.tif", stack, metadata=ome)
    for path in tmp_path.iterdir():
        found = open_tensor(path).coordinates
        assert [found[name].values[1] for name in ("time", "z", "x")] == [0.5, 3, 0.25]
    tifffile.imwrite(tmp_path / "c.tif", np.int16([[1, -9]]), extratags=[(42113, "s", 0, "-9")])
    assert_array_equal(read_tensor(tmp_path / "c.tif"), [[1, np.nan]])


def test_ome_metadata_cannot_have_another_file_read(tmp_path, stack):
    tifffile.imwrite(tmp_path / "secret.tif", stack[0, 1])
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0"><UUID FileName="{name}">urn:uuid:{z}</UUID></TiffData>'
        for z, name in enumerate(["x.tif", "secret.tif"])
    )
    sizes = 'SizeX="20" SizeY="18" SizeZ="2" SizeC="1" SizeT="1" DimensionOrder="XYZCT"'
    xml = f'<OME UUID="urn:uuid:0"><Image><Pixels {sizes}>{planes}</Pixels></Image></OME>'
    tifffile.imwrite(tmp_path / "x.tif", stack[0, 0], description=xml, metadata=None)
    assert_array_equal(tifffile.imread(tmp_path / "x.tif"), stack[0, :2])  # tifffile alone does
    with pytest.warns(UserWarning, match="only its own pages"):
        assert_array_equal(read_tensor(tmp_path / "x.tif"), stack[0, 0])


def test_ordinary_images(tmp_path, stack, refusal):
    colour = (stack[0, :3].transpose(1, 2, 0) % 4 * 60).astype(np.uint8)
    deep = np.ascontiguousarray(stack[0, :3].transpose(1, 2, 0))
    for name in ("a.png", "a.bmp", "a.ppm", "a.gif"):
        Image.fromarray(colour).save(tmp_path / name)
        assert_array_equal(read_tensor(tmp_path / name).numpy(), colour, strict=True)
    Image.fromarray(colour).save(tmp_path / "a.JPG", quality=100, subsampling=0)
    assert_allclose(read_tensor(tmp_path / "a.JPG").int(), colour, atol=5)
    Image.fromarray(stack[0, 0]).save(tmp_path / "grey.png")
    assert_array_equal(read_tensor(tmp_path / "grey.png"), stack[0, 0])
    (tmp_path / "deep.png").write_bytes(imagecodecs.png_encode(deep))
    assert_array_equal(read_tensor(tmp_path / "deep.png"), deep)
    frames = np.stack([colour, colour[::-1]])
    Image.fromarray(colour).save(
        tmp_path / "b.gif", save_all=True, append_images=[Image.fromarray(frames[1])]
    )
    assert_array_equal(read_tensor(tmp_path / "b.gif"), frames)
    (tmp_path / "a.png").write_bytes((tmp_path / "a.png").read_bytes()[:200])
    assert "truncated" in refusal(tmp_path / "a.png")
    (tmp_path / "a.png").write_text("%!PS-Adobe-3.0 EPSF-3.0\n")
    assert "not that of a .png file" in refusal(tmp_path / "a.png")


def test_frames_come_in_natural_order(tmp_path, stack, refusal):
    folder = tmp_path / "run [1]"
    folder.mkdir()
    assert "no images" in refusal(folder)
    names = ("f1.png", "F2.png", "f9.png", "f010.png", "f100.png")
    for name, frame in zip(names, stack[0], strict=True):
        Image.fromarray(frame).save(folder / name)
    (folder / "notes.txt").write_text("cloudy")
    (folder / "._f1.png").write_text("left by macOS")
    for path in (folder, tmp_path / "run*" / "*.png"):
        stored = open_tensor(path)
        assert (stored.streams, stored.coordinates["frame"].values) == (True, names)
        assert_array_equal(stored[1::2, 4], stack[0, 1::2, 4])
    Image.fromarray(stack[0, 0, :9]).save(folder / "f3.png")
    assert "18x20 uint16 in f1.png and 9x20 uint16 in f3.png" in refusal(folder)
    tifffile.imwrite(folder / "f4.tif", stack[0, 0])
    assert "several formats" in refusal(folder)
    with pytest.raises(FileNotFoundError, match="none that matches"):
        read_tensor(tmp_path / "*.jpg")


@pytest.mark.parametrize(
    "name", ["anatomical.nii", "functional.nii", "example4d.nii.gz", "example_nifti2.nii.gz"]
)
def test_real_nifti_files(name):
    image, stored = nibabel.load(NIBABEL_FILES / name), open_tensor(NIBABEL_FILES / name)
    assert_allclose(stored[...], image.get_fdata(), rtol=1e-14)
    assert_allclose(stored[3, 1::2, -1], image.get_fdata()[3, 1::2, -1], rtol=1e-14)
    slabs = [stored[..., index] for index in (1, 0, 1)]
    assert_array_equal(np.stack(slabs, -1), stored[...][..., [1, 0, 1]])
    assert stored.coordinates["j"].values[1] == pytest.approx(image.header.get_zooms()[1])


def test_nifti_headers_that_claim_too_much(tmp_path, refusal):
    whole = bytearray((NIBABEL_FILES / "functional.nii").read_bytes())
    for content in (whole[:-10], whole[:42] + b"\xff\x7f" * 3 + whole[48:]):
        (tmp_path / "x.nii").write_bytes(content)
        (tmp_path / "x.nii.gz").write_bytes(gzip.compress(content))
        for path in tmp_path.iterdir():
            assert "header claims" in refusal(path)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize(("dtype", "byteorder"), [("int16", 1), ("float32", 0)])
def test_envi(tmp_path, cube, interleave, dtype, byteorder):
    metadata = {"wavelength": [400, 450, 500, 550, 600.5], "wavelength units": "nm"}
    metadata |= {
        "data ignore value": 7,
        "reflectance scale factor": 4,
        "description": "a = b\nbands = 9",
    }
    options = {"dtype": dtype, "interleave": interleave, "byteorder": byteorder}
    envi.save_image(str(tmp_path / "x.hdr"), cube, metadata=metadata, **options)
    expected = np.where(cube == 7, np.nan, cube / 4)
    for name in ("x.hdr", "x.img"):
        stored = open_tensor(tmp_path / name)
        assert_array_equal(stored[...], expected)
        assert_array_equal(stored[1:, ::2, 3], expected[1:, ::2, 3])
    assert np.argmax(stored.strides) == (2 if interleave == "bsq" else 0)
    assert (stored.coordinates[2].values[-1], stored.coordinates["wavelength"].units) == (
        600.5,
        "nm",
    )


def test_envi_headers_as_people_write_them(tmp_path, cube, refusal):
    header = (
        "ENVI\n; by hand\nSamples=4\nlines   = 3\nbands = 5\nheader offset = 8\ndata type = 5\n"
        "interleave = BIP\nbyte order = 0\ndata file = secret\nwavelength units = µm\n"
        "wavelength = {1, 2,\n 3, 4, 5}\n"
    )
    path = tmp_path / "x.dat.hdr"
    (tmp_path / "secret").write_bytes(bytes(8) + cube.tobytes())
    path.write_text(header)
    assert "x.dat.img, is not beside it" in refusal(path)
    (tmp_path / "secret").rename(tmp_path / "x.dat")
    for encoding in ("utf-8-sig", "latin-1", "utf-16"):
        path.write_text(header, encoding, newline="\r\n")
        stored = open_tensor(tmp_path / "x.dat")
        assert_array_equal(stored, cube)
        assert stored.coordinates[2].units == "µm"
    for old, new, message in (
        ("bands = 5", "bands = 5000000", "header claims 480 MB"),
        ("byte order = 0", "", "must give byte order"),
        ("BIP", "other", "bsq, bil or bip"),
    ):
        path.write_text(header.replace(old, new))
        assert message in refusal(path)


def test_raw_binary(tmp_path, cube, refusal):
    path = tmp_path / "x.bin"
    path.write_bytes(b"header" + cube.astype(">i2").tobytes("F"))
    options = {"stored_dtype": ">i2", "order": "F"}
    stored = open_tensor(path, shape=(3, 4, -1), offset=6, **options)
    assert stored.streams
    assert_array_equal(stored[...], cube.astype("i2"), strict=True)
    assert "takes 120 bytes and the file has 126" in refusal(path, shape=(3, 4, 5), **options)
    assert "--offset 6" in refusal(path, shape=(3, 4, 5), **options)
    for options in ({}, {"shape": (3, 21)}):
        assert "--stored-dtype" in refusal(path, **options)
    for name in ("float", "object", "U2", "nonsense"):
        assert "not a type of number" in refusal(path, shape=(3, 21), stored_dtype=name)
    np.save(tmp_path / "x.npy", cube)
    assert "--shape (shape= in Python) is not for this" in refusal(tmp_path / "x.npy", shape=(60,))


def test_a_missing_library_is_named_with_its_install_command(tmp_path, stack, monkeypatch, refusal):
    tifffile.imwrite(tmp_path / "x.tif", stack, compression="lzw")
    (tmp_path / "x.zarr").mkdir()
    (tmp_path / "x.zarr" / ".zarray").write_text('{"shape": [1]}')
    for package, path in (
        ("imagecodecs", tmp_path / "x.tif"),
        ("tifffile", tmp_path / "x.tif"),
        ("zarr", tmp_path / "x.zarr"),
        ("nibabel", NIBABEL_FILES / "anatomical.nii"),
    ):
        monkeypatch.setitem(sys.modules, package, None)
        assert refusal(path).endswith(f"is not installed; run pip install {package}")
