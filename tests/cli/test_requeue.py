"""A command that is run again, and what it leaves in its folder."""

import errno
import os

import numpy as np
import pytest
from simulated import simulate

import amala

FIT = ["fit", "images.npy", "-o", "out", "--n-iter", 2, "--no-report"]


@pytest.fixture(autouse=True)
def images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("images.npy", images := simulate(8, (16, 16)).images)
    return images


def stamps():
    return {entry.name: (entry.inode(), entry.stat().st_mtime_ns) for entry in os.scandir("out")}


@pytest.mark.parametrize("more", [[], ["--overwrite"], ["--components", 2], ["--spacing", 1, 2]], ids=str)
def test_resuming_a_finished_fit_does_nothing(amala_command, more):
    amala_command(*FIT, *more, "--resume")
    before = stamps()
    assert "already" in amala_command(*FIT, *more, "--resume", "--threads", 2).out
    assert stamps() == before and not any(name.startswith(".") for name in before)


def test_another_fit_does_not_pass_for_finished(amala_command, images):
    amala_command(*FIT)
    amala_command(*FIT, "--resume", "--seed", 3, fails=["random_state was 0", "--overwrite"])
    amala_command(*FIT, "--resume", "--components", 2, fails=["n_components was 1"])
    np.save("images.npy", 2 * images)
    amala_command(*FIT, "--resume", fails=["atlas.npz", "other images"])
    before = amala.load("out").template_
    amala_command(*FIT, "--resume", "--overwrite")
    assert amala.load("out").template_.mean() == pytest.approx(2 * before.mean(), rel=0.05)


@pytest.mark.parametrize("more", [[], ["--components", 2]], ids=str)
def test_an_atlas_without_a_digest_is_known_by_its_subjects(amala_command, images, more):
    amala_command(*FIT, *more)
    amala.load("out").save("out")
    assert "already" in amala_command(*FIT, *more, "--resume").out
    np.save("images.npy", images[:7])
    amala_command(*FIT, *more, "--resume", fails=["other images"])


def test_a_fit_stopped_while_writing_is_completed(amala_command):
    amala_command(*FIT)
    os.remove("out/subjects.csv")
    amala_command(*FIT, "--resume")
    assert "subjects.csv" in stamps()


def test_a_refusal_leaves_no_lock(amala_command):
    os.mkdir("out")
    amala_command(*FIT, "--spacing", 99, fails=["spacing"])
    assert not stamps()


def test_a_file_system_without_locks_takes_results(amala_command, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    amala_command(*FIT)
    assert "atlas.npz" in stamps() and ".amala.lock" not in stamps()
