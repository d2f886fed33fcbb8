"""Damaged and hostile files: one line, no code run, no other file read, no large allocation."""

import io
import os
import struct
import sys
import tracemalloc
import zipfile

import h5py
import numpy as np
import psutil
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from torch_polar.io import list_tensors, open_tensor, read_tensor
from torch_polar.io.arrays import _limits


def npy_header(shape):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(header, fields)
    return header.getvalue()


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(_limits, "available_memory", lambda: 2**21)


class Trap:
    """Unpickling this makes a folder."""

    def __init__(self, folder):
        self.folder = str(folder)

    def __reduce__(self):
        return os.mkdir, (self.folder,)


def test_pickled_objects_never_run(tmp_path, cube, refusal):
    trap = Trap(tmp_path / "sprung")
    np.save(tmp_path / "x.npy", np.array([trap]))
    np.savez(tmp_path / "x.npz", trap=np.array([trap]), x=cube)
    torch.save({"trap": trap}, tmp_path / "x.pt")
    torch.save({"trap": trap}, tmp_path / "old.pt", _use_new_zipfile_serialization=False)
    assert "never unpickled" in refusal(tmp_path / "x.npy")
    assert "never unpickled" in refusal(tmp_path / "x.npz", "trap")
    assert_array_equal(read_tensor(tmp_path / "x.npz"), cube)
    for name in ("x.pt", "old.pt"):
        assert "state_dict" in refusal(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_a_whole_module_is_refused_by_name(tmp_path, refusal):
    torch.save(torch.nn.Linear(2, 2), tmp_path / "x.pt")
    assert "pickled torch.nn.modules.linear.Linear" in refusal(tmp_path / "x.pt")


def test_truncated_and_empty_files(write, cube, refusal):
    path = write(cube)
    whole = path.read_bytes()
    for length in (len(whole) - 80, len(whole) // 2, 100, 7, 1, 0):
        path.write_bytes(whole[:length])
        message = refusal(path)
    assert "empty" in message


def test_mislabelled_files_are_named_for_what_they_are(write, cube, refusal):
    path = write(cube)
    real = {".ckpt": ".pt", ".pth": ".pt"}.get(path.suffix, path.suffix)
    for suffix in {".npy", ".npz", ".pt", ".safetensors", ".mat", ".h5"} - {real}:
        path = path.rename(path.with_suffix(suffix))
        assert f"rename it to end in {real}" in refusal(path)


@pytest.mark.parametrize("name", ["x.xyz", "x", "x.mat", "x.npy", "x.h5"])
def test_other_formats_get_the_list_of_ours(tmp_path, name, refusal):
    (tmp_path / name).write_text("1,2\n3,4\n")
    assert ".npy, .npz, " in refusal(tmp_path / name)


def test_pointers_folders_and_absent_files(tmp_path, refusal):
    (tmp_path / "x.pt").write_text("version https://git-lfs.github.com/spec/v1\n")
    assert "git lfs pull" in refusal(tmp_path / "x.pt")
    assert "folder" in refusal(tmp_path)
    with pytest.raises(FileNotFoundError):
        read_tensor(tmp_path / "absent.npy")


def test_headers_that_claim_too_much(tmp_path, refusal):
    (tmp_path / "x.npy").write_bytes(npy_header((10**6, 10**6)))
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("x.npy", npy_header((10**6, 10**6)))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", (10**6, 10**6), "f8", chunks=(4, 4))[0, 0] = 1
    for path in tmp_path.iterdir():
        assert "claims 8 TB" in refusal(path)


def test_a_checkpoint_record_shorter_than_its_tensor(tmp_path, refusal):
    torch.save({"a": torch.ones(4, 4), "b": torch.zeros(50, 50)}, tmp_path / "good.pt")

    def repack(name, edit, method):
        with zipfile.ZipFile(tmp_path / "good.pt") as old:
            members = {member: old.read(member) for member in old.namelist()}
        with zipfile.ZipFile(tmp_path / name, "w", method) as new:
            for member, data in members.items():
                new.writestr(member, edit(data) if member.endswith("data/0") else data)
        return tmp_path / name

    assert "damaged" in refusal(repack("cut.pt", lambda x: x[:8], zipfile.ZIP_STORED), "a")
    assert_array_equal(read_tensor(repack("zip.pt", bytes, zipfile.ZIP_DEFLATED), "a"), 1)


def test_a_flipped_bit_in_an_archive_is_noticed(tmp_path, refusal):
    np.savez(tmp_path / "x.npz", x=np.zeros((100, 100)))
    data = bytearray((tmp_path / "x.npz").read_bytes())
    data[len(data) // 2] = 1
    (tmp_path / "x.npz").write_bytes(data)
    assert "CRC" in refusal(tmp_path / "x.npz")


@pytest.mark.usefixtures("little_memory")
def test_too_large_is_refused_before_it_is_allocated(write, refusal):
    path = write(np.zeros((100, 100, 100)))
    tracemalloc.start()
    try:
        assert "of memory" in refusal(path)
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


@pytest.mark.usefixtures("little_memory")
def test_too_large_can_still_be_sliced(tmp_path):
    np.savez(tmp_path / "x.npz", x=np.ones((100, 100, 100)))
    assert open_tensor(tmp_path / "x.npz")[40:42].sum() == 20_000


def test_small_files_that_stand_for_huge_arrays(tmp_path, refusal):
    torch.save(torch.ones(1, 1).expand(10**7, 10**7), tmp_path / "x.pt")
    scipy.io.savemat(tmp_path / "x.mat", {"x": scipy.sparse.csc_array((10**9, 10**4))})
    for path in tmp_path.iterdir():
        assert not open_tensor(path).streams
        assert "of memory" in refusal(path)


def test_archives_that_unpack_without_bound(tmp_path, refusal):
    with zipfile.ZipFile(tmp_path / "x.npz", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("x.npy", npy_header((2, 2)) + bytes(32))
    assert "deflate" in refusal(tmp_path / "x.npz")


def test_hdf5_never_leads_to_another_file(tmp_path, cube, refusal):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["secret"] = cube
    cube.tofile(tmp_path / "other.bin")
    layout = h5py.VirtualLayout(cube.shape, "f8")
    layout[:] = h5py.VirtualSource(tmp_path / "other.h5", "secret", cube.shape)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["linked"] = h5py.ExternalLink(tmp_path / "other.h5", "/")
        file["soft"] = h5py.SoftLink("/linked/secret")
        file.create_dataset("raw", cube.shape, "f8", external=str(tmp_path / "other.bin"))
        file.create_virtual_dataset("virtual", layout)
    assert list_tensors(tmp_path / "x.h5") == {}
    for key in (None, "linked", "linked/secret", "raw", "virtual"):
        assert "other file" in refusal(tmp_path / "x.h5", key)
    assert "a link" in refusal(tmp_path / "x.h5", "soft")


def test_cycles_end(tmp_path, cube):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["a/x"] = cube
        file["a/loop"] = file["/"]
    loop = [torch.from_numpy(cube)]
    loop.append(loop)
    torch.save(loop, tmp_path / "x.pt")
    for path in tmp_path.iterdir():
        assert_array_equal(read_tensor(path), cube)


def test_deep_nesting(tmp_path, refusal):
    nested = {"x": np.ones((2, 2))}
    for _ in range(40):
        nested = {"x": nested}
    scipy.io.savemat(tmp_path / "x.mat", nested)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x/" * 40 + "x"] = 1
    for path in tmp_path.iterdir():
        assert "32 levels" in refusal(path)


def test_too_many_modes(tmp_path, refusal):
    torch.save(torch.ones([1] * 33), tmp_path / "x.pt")
    assert "33 modes" in refusal(tmp_path / "x.pt")


def test_sparse_indices_out_of_range(tmp_path, refusal):
    tensor = torch.eye(2).to_sparse()
    tensor._indices()[0, 1] = 10**9
    torch.save(tensor, tmp_path / "x.pt")
    matrix = scipy.sparse.csc_array(np.eye(2))
    matrix.indices[1] = 10**9
    scipy.io.savemat(tmp_path / "x.mat", {"x": matrix})
    for path in tmp_path.iterdir():
        assert "damaged" in refusal(path)


@pytest.mark.filterwarnings("ignore")
def test_any_word_of_a_mat_file_may_be_wrong(tmp_path, cube):
    """SciPy alone crashes on some of these."""
    path = tmp_path / "x.mat"
    cell = np.array(["text", np.eye(2) * 1j, scipy.sparse.csc_array(np.eye(2))], object)
    scipy.io.savemat(path, {"s": {"cell": cell, "x": cube[:1, :2]}})
    whole = path.read_bytes()

    def read_with(at, word):
        path.write_bytes(whole[:at] + struct.pack("<I", word) + whole[at + 4 :])
        try:
            return [x.read() for x in list_tensors(path).values() if max(x.shape) < 1000]
        except ValueError:
            return None

    outcomes = [read_with(at, w) for at in range(128, len(whole), 4) for w in (0, 8, 2**31 - 1)]
    assert {outcome is None for outcome in outcomes} == {True, False}


def test_names_in_messages_are_plain_text(tmp_path_factory, refusal):
    path = tmp_path_factory.mktemp("names") / "x.pt"

    @given(st.text(st.characters(max_codepoint=0x2FFF)))
    def check(name):
        torch.save({f"\x1b[2J\n{name}": torch.eye(2), "b": torch.eye(2)}, path)
        assert r"\x1b[2J\n" in refusal(path)

    check()


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_running_out_of_address_space_is_not_called_damage(tmp_path, refusal):
    import resource

    rows = 2**13
    with (tmp_path / "x.npy").open("wb") as file:  # 512 MiB, and a hole on the disk
        file.truncate(file.write(npy_header((rows, rows))) + 8 * rows**2)
    stored, limits = open_tensor(tmp_path / "x.npy"), resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**27, limits[1]))
    try:
        assert stored[5:7].shape == (2, rows)
        assert "of memory" in refusal(tmp_path / "x.npy")
        with pytest.raises(MemoryError, match=r"x\.npy.*address space.*ulimit"):
            stored[:, 0]
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
