import errno
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from simulated import save_scans

from amala.io.workspace import locked_folder

POSIX_ONLY = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("fault", ["missing", "cut short", "2D among 3D", "alone", "stray labels"])
def test_bad_input_gets_one_line_and_leaves_nothing(amala_command, scans, tmp_path, fault):
    images, labels = (
        shutil.copytree(scans / "images", tmp_path / "i"),
        shutil.copytree(scans / "labels", tmp_path / "l"),
    )
    culprit, inputs = images / "s3.nii.gz", [images]
    if fault == "missing":
        inputs.append(culprit := tmp_path / "nowhere.nii")
    elif fault == "cut short":
        culprit.write_bytes(culprit.read_bytes()[:-3000])
    elif fault == "2D among 3D":
        save_scans(images, [np.eye(8)], names=[culprit.name])
        save_scans(labels, [np.eye(8)], names=[culprit.name])
    elif fault == "alone":
        inputs = [culprit]
    else:
        culprit = shutil.copy(labels / "s0.nii.gz", labels / "nobody.nii.gz")
    amala_command("fit", *inputs, "--labels", labels, "-o", tmp_path / "out", fails=[culprit])
    assert not (tmp_path / "out").exists()


def test_a_result_is_replaced_only_when_asked_and_never_by_a_failure(amala_command, scans, tmp_path):
    folder = shutil.copytree(scans / "atlas", tmp_path / "atlas")
    (folder / "notes.txt").write_text("mine")
    before = contents(folder)
    amala_command("fit", scans / "images", "-o", folder, fails=["atlas.npz", "--overwrite"])
    amala_command("fit", tmp_path / "nowhere", "-o", folder, "--overwrite", fails=["nowhere"])
    with locked_folder(folder):
        amala_command("fit", scans / "images", "-o", folder, "--overwrite", fails=["another run"])
    assert {name: contents(folder).get(name, b"") for name in before} == before
    amala_command("fit", scans / "images", "-o", folder, "--overwrite", "--no-report")
    assert before.keys() - contents(folder).keys() == {
        "report.html",
        "template_labels.nii.gz",
    }


def test_a_full_disk_is_named_and_leaves_no_half_file(amala_command, scans, tmp_path, monkeypatch):
    def refuse(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", refuse)
    amala_command("sample", scans / "atlas", "-o", tmp_path, fails=["sample_0000", "disk is full"])
    assert not os.listdir(tmp_path)


@POSIX_ONLY
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_stopped_fit_resumes_to_the_same_bytes(amala_command, scans, tmp_path, name):
    words = ["fit", str(scans / "images"), "--n-iter", "50", "--no-report", "--threads", "1", "-o"]
    eager = "from amala.execution.throttle import Throttle; Throttle.is_due = lambda self: True"
    program = f"import signal; signal.signal(2, signal.default_int_handler); {eager}; import amala.__main__"
    with subprocess.Popen([sys.executable, "-c", program, *words, tmp_path / "a"], stderr=subprocess.PIPE) as run:
        while not (tmp_path / "a/checkpoint.zip").exists():
            assert run.poll() is None
            time.sleep(0.01)
        run.send_signal(getattr(signal, name))
        complaint = run.communicate(timeout=60)[1].decode()
    if name != "SIGKILL":
        assert run.returncode == 130 and "--resume" in complaint and "Traceback" not in complaint
    amala_command(*words, tmp_path / "a", fails=["--resume"])
    amala_command(*words, tmp_path / "a", "--resume", "--seed", 1, fails=["random_state was 0"])
    amala_command(*words, tmp_path / "a", "--resume")
    amala_command(*words, tmp_path / "b")
    assert contents(tmp_path / "a") == contents(tmp_path / "b")


@pytest.mark.parametrize(
    ("program", "unwanted"),
    [
        ("import amala.cli; amala.cli.make_parser().format_help()", {"numpy"}),
        ("import amala; amala.Atlas", {"sklearn", "matplotlib", "SimpleITK", "nibabel", "dask", "jinja2"}),
    ],
)
def test_nothing_heavy_is_imported_before_it_is_needed(program, unwanted):
    loaded = subprocess.check_output([sys.executable, "-c", f"{program}; import sys; print(*sys.modules)"], text=True)
    assert not unwanted & set(loaded.split())


def test_the_version_names_the_instruction_set_and_threads():
    environment = {**os.environ, "AMALA_SIMD": "portable", "OMP_NUM_THREADS": "1"}
    printed = subprocess.check_output([sys.executable, "-m", "amala", "--version"], text=True, env=environment)
    assert "portable kernels, 1 thread" in printed
