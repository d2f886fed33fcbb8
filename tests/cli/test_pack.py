from pathlib import Path

import iris_sample_data
import numpy as np
import pytest
import xarray

import torch_polar as tp

SEA = Path(iris_sample_data.path, "ostia_monthly.nc")


def test_pack_and_reconstruct(run, cube):
    record = run.json("pack x.npy --max-error 2% -o x.tpz")
    assert run("reconstruct x.tpz -o y.npy").status == 0
    error = np.linalg.norm(np.load("y.npy") - cube) / np.linalg.norm(cube)
    assert error <= 0.02
    assert record["relative_error"] == pytest.approx(error)
    assert record["ratio"] == cube.nbytes / Path("x.tpz").stat().st_size > 10


def test_the_other_goals(run, cube):
    run.json("pack x.npy --max-abs-error 0.1 -o a.tpz")
    assert abs(tp.io.decode("a.tpz").numpy() - cube).max() <= 0.1
    run.json("pack x.npy --ratio 12 -o b.tpz")
    assert 12 <= cube.nbytes / Path("b.tpz").stat().st_size < 13


def test_a_climate_file_keeps_its_land_and_its_coordinates(run):
    result = run(["pack", str(SEA), "--max-abs-error", "0.5", "-o", "sea.tpz"])
    assert run("reconstruct sea.tpz -o sea.nc").status == 0
    with xarray.open_dataset(SEA) as given, xarray.open_dataset("sea.nc") as rebuilt:
        before, after = given["surface_temperature"], rebuilt["surface_temperature"]
        assert (before.isnull().values == after.isnull().values).all()
        assert np.nanmax(abs(before.values - after.values)) <= 0.5
        assert (before["longitude"].values == after["longitude"].values).all()
        assert after.attrs["units"] == "K"
        for text in (result.out, run("info sea.tpz").out):
            assert f"{int(before.isnull().sum()):,}" in text
            assert "latitude (18)" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "give --max-error"),
        ("--ratio 2 --max-error 0.1", "--ratio alone"),
        ("--max-error 5", "between 0 and 1"),
        ("--max-abs-error -1", "not negative"),
        ("--ratio 0.5", "at least 1"),
        ("--ratio 5000", "lower --ratio"),
    ],
)
def test_bad_goals_write_nothing(run, cube, flags, message):
    assert message in run.error(f"pack x.npy -o x.tpz {flags}")
    assert [path.name for path in Path().iterdir()] == ["x.npy"]


def test_an_existing_file_is_kept(run, cube):
    Path("x.tpz").write_text("old")
    assert "--force" in run.error("pack x.npy --max-error 0.1 -o x.tpz")
    assert ".tpz" in run.error("pack x.npy --max-error 0.1 -o x.zip")
    assert Path("x.tpz").read_text() == "old"
    assert run("pack x.npy --max-error 0.1 -o x.tpz --force").status == 0
