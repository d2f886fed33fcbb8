"""What is written reads back the same, whatever its shape, type and names."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes
from numpy.testing import assert_array_equal

from torch_polar.io import Axis, Coordinates, open_tensor
from torch_polar.io.arrays import _views, computed
from torch_polar.io.files import write_tensor

NAMES = st.sampled_from(["", "x", "channel", "tensor", "a/b", " é\n", "_", "mode_0"])


@pytest.mark.parametrize("suffix", [".nc", ".h5", ".tif", ".nii", ".nii.gz"])
def test_round_trip(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(_views, "_SLAB_BYTES", 100)
    path = tmp_path / f"x{suffix}"

    @settings(max_examples=12, deadline=None)
    @given(
        array_shapes(min_dims=2, max_dims=4, max_side=4),
        st.sampled_from(["f8", "f4", "f2", "i2", "i8", "u1", "?"]),
        st.data(),
    )
    def check(shape, dtype, data):
        values = (np.arange(np.prod(shape)).reshape(shape) % 100).astype(dtype)
        if gaps := dtype[0] == "f":
            values.flat[0] = np.nan
        choices = [(None, tuple(range(n)), tuple("abcé"[:n])) for n in shape]
        axes = tuple(Axis(data.draw(NAMES), data.draw(st.sampled_from(x))) for x in choices)
        described = Coordinates(axes, data.draw(NAMES), {"units": "µm"})
        tensor = computed(
            path, shape, dtype, values.__getitem__, coordinates=described, has_gaps=gaps
        )
        write_tensor(path, tensor, overwrite=True)
        stored = open_tensor(path)
        assert (stored.shape, stored.has_gaps, stored.coordinates.units) == (shape, gaps, "µm")
        assert_array_equal(stored[...], values)
        assert [x.values for x in stored.coordinates.axes] == [x.values for x in axes]

    check()


def test_a_table_has_its_units_in_its_header(tmp_path):
    axes = (Axis("site", ("a, b",)), Axis("depth", (0.5, 2.0), {"units": "m"}))
    values, path = np.array([[1.5, np.nan]], "f4"), tmp_path / "x.csv"
    described = Coordinates(axes, "salt", {"units": "g"})
    write_tensor(
        path,
        computed(path, (1, 2), "f4", values.__getitem__, coordinates=described),
        overwrite=True,
    )
    assert path.read_text() == 'site,depth (m),salt (g)\n"a, b",0.5,1.5\n"a, b",2.0,\n'
