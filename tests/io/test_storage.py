import csv
import errno
import os
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from amala import InputError
from amala.io.storage import atomic_path, load_arrays, save_arrays, write_csv
from amala.io.workspace import locked_folder

ARRAYS = {"template": np.eye(40, dtype=np.float32), "names": np.array(["é", "b"]), "count": np.int64(3)}


@pytest.mark.parametrize("compress", [False, True])
def test_arrays_come_back_and_their_bytes_do_not_depend_on_the_date(compress, tmp_path, monkeypatch):
    first, second = tmp_path / "a.npz", tmp_path / "b.npz"
    save_arrays(first, ARRAYS, {"noise": np.float64(0.1)}, "atlas", 1, compress=compress)
    monkeypatch.setattr(time, "time", lambda: 2e9)
    save_arrays(second, ARRAYS, {"noise": 0.1}, "atlas", 1, compress=compress)
    assert first.read_bytes() == second.read_bytes()
    assert (first.stat().st_size < ARRAYS["template"].nbytes) == compress
    arrays, metadata = load_arrays(first, ("mixture", "atlas"), 2)
    assert metadata == {"kind": "atlas", "version": 1, "noise": 0.1} and list(arrays) == list(ARRAYS)
    with np.load(first, allow_pickle=False) as by_numpy:
        for name, array in ARRAYS.items():
            assert_array_equal(arrays[name], array, strict=True)
            assert_array_equal(by_numpy[name], array, strict=True)


def test_another_kind_or_a_newer_version_says_so(tmp_path):
    path = tmp_path / "a.npz"
    save_arrays(path, ARRAYS, {}, "atlas", 2)
    with pytest.raises(InputError, match=r"a\.npz.*newer amala.*version 2"):
        load_arrays(path, ("atlas",), 1)
    with pytest.raises(InputError, match="atlas file, not an amala checkpoint"):
        load_arrays(path, ("checkpoint",), 2)
    np.savez(path, **ARRAYS)
    with pytest.raises(InputError, match="not an amala atlas"):
        load_arrays(path, ("atlas",), 2)


@pytest.mark.parametrize("compress", [False, True])
def test_damage_is_reported_or_harmless(compress, tmp_path):
    path = tmp_path / "a.npz"
    values = np.arange(30.0)
    save_arrays(path, {"values": values, "more": values}, {}, "atlas", 1, compress=compress)
    content, n_refused = path.read_bytes(), 0
    for place in range(len(content)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x41]) + content[place + 1 :])
        try:
            arrays, _ = load_arrays(path, ("atlas",), 1)
        except InputError as error:
            n_refused += "a.npz" in str(error)
        else:
            assert_array_equal([arrays["values"], arrays["more"]], [values, values])
    assert n_refused > len(content) / 2


def test_loading_runs_no_code(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    path = tmp_path / "a.npz"
    save_arrays(path, {}, {}, "atlas", 1)
    with np.load(path) as archive:
        members = dict(archive)
    np.savez(path, template=np.array([MakesFolder()]), **members)
    with pytest.raises(InputError, match=r"a\.npz.*Python objects"):
        load_arrays(path, ("atlas",), 1)
    assert not (tmp_path / "made").exists()


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.b.nii.gz"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as partial:
        assert partial.name.endswith(".nii.gz")
        partial.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_full_disk_says_so_and_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = tmp_path / "a.npz"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(InputError, match=r"a\.npz.*disk is full"):
        save_arrays(path, ARRAYS, {}, "atlas", 1)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_place_that_cannot_be_written(tmp_path):
    with pytest.raises(InputError, match="lost does not exist"):
        write_csv(tmp_path / "lost" / "a.csv", [])
    with pytest.raises(InputError, match="is a folder"):
        write_csv(tmp_path, [])
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a file"), locked_folder(tmp_path / "file"):
        pass


def test_a_folder_has_one_run_and_a_killed_run_frees_it(tmp_path):
    code = (
        "import sys; from amala.io.storage import atomic_path\n"
        "from amala.io.workspace import locked_folder\n"
        "with locked_folder(sys.argv[1]) as folder, atomic_path(folder / 'a.npz'):\n"
        "    print(flush=True); input()"
    )
    command = [sys.executable, "-c", code, str(tmp_path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match="another run"), locked_folder(tmp_path):
            pass
        other.kill()
    assert list(tmp_path.glob("*.npz"))
    with locked_folder(tmp_path):
        assert not list(tmp_path.glob("*.npz"))
        with pytest.raises(InputError, match="another run"), locked_folder(tmp_path):
            pass


def test_names_stay_text_in_a_table(tmp_path):
    names = ["=1+1", "-a", "@b", "\t+c", 'é, "d"\n']
    write_csv(tmp_path / "a.csv", [{"name": name, "score": -0.5} for name in names])
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert [row["name"] for row in rows] == ["'=1+1", "'-a", "'@b", "'\t+c", names[-1]]
    assert {row["score"] for row in rows} == {"-0.5"}


def test_an_interrupt_is_not_hidden_by_a_writer_that_then_cannot_close(tmp_path):
    with (
        pytest.raises(KeyboardInterrupt),
        atomic_path(tmp_path / "a.zip") as partial,
        zipfile.ZipFile(partial, "w") as archive,
    ):
        member = archive.open("left open", "w")
        raise KeyboardInterrupt
    member.close()
    archive.close()
    assert not list(tmp_path.iterdir())
