import os

import pytest

from torch_polar._atomic import atomic_path


def test_the_file_appears_only_on_success(tmp_path):
    target = tmp_path / "out.npy"
    with atomic_path(target) as temporary:
        temporary.write_text("new")
        assert (temporary.parent, temporary.suffix) == (tmp_path, ".npy")
        assert not target.exists()
    assert target.read_text() == "new"
    assert list(tmp_path.iterdir()) == [target]


def test_an_interrupted_write_keeps_the_old_file(tmp_path):
    target = tmp_path / "out"
    target.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(target) as temporary:  # noqa: PT012
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert target.read_text() == "old"
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path, monkeypatch, hard_links):
    def refuse(*_):
        raise PermissionError

    if not hard_links:
        monkeypatch.setattr(os, "link", refuse)
    target = tmp_path / "out"
    with pytest.raises(FileExistsError), atomic_path(target, overwrite=False):
        target.write_text("theirs")
    assert target.read_text() == "theirs"
    target.unlink()
    with atomic_path(target, overwrite=False) as temporary:
        temporary.write_text("ours")
    assert target.read_text() == "ours"
    assert list(tmp_path.iterdir()) == [target]


def test_permissions_follow_the_umask_whatever_the_writer_does(tmp_path):
    (tmp_path / "plain").touch()
    with atomic_path(tmp_path / "out") as temporary:
        temporary.chmod(0o600)
    assert (tmp_path / "out").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_bad_targets_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="out"), atomic_path(tmp_path / "missing" / "out"):
        pass
    with pytest.raises(IsADirectoryError), atomic_path(tmp_path):
        pass
