"""An absurd number is refused before the work, by its name and with its limit."""

import os
import shutil
from types import SimpleNamespace

import nibabel
import numpy as np
import pytest
from simulated import simulate

import amala
from amala._core.threads import thread_count
from amala.cli import main
from amala.execution import memory
from amala.io.inputs.sources import Source

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
IMAGES = simulate(4, (16, 16)).images
VAST = 10**12


def fit(images=IMAGES, **options):
    return amala.Atlas(**{"n_iter": 2, "random_state": 0, **options}).fit(images)


def normal(x):
    return -x @ x / 2, -x


@pytest.fixture(scope="module")
def atlas():
    return fit()


@pytest.mark.parametrize(
    ("name", "value", "limit"),
    [
        ("n_jobs", 10**6, "4,096"),
        ("n_jobs", -(10**6), "4,096"),
        ("n_iter", VAST, "1,000,000"),
        ("n_steps", VAST, "100,000"),
        ("control_points", (4, VAST), "10,000"),
        ("spacing", (1, 6), "5.33"),
        ("spacing", 1e-200, "0.001"),
        ("control_spacing", 1e-4, "0.01"),
        ("deformation_sd", 1e4, "1.6e"),
        ("template_width", 1e-200, "1e-12"),
        ("temperature", 1e-20, "1e-06"),
        ("covariance_weight", 1e200, "1e.15"),
        ("covariance_weight", 10**400, "finite"),
    ],
    ids=lambda value: str(value)[:18],
)
def test_an_option_is_refused_before_an_image_is_read(name, value, limit, monkeypatch):
    monkeypatch.delattr(Source, "read")
    with pytest.raises(amala.InputError, match=f"{name}.*{limit}"):
        fit(**{name: value})


@pytest.mark.parametrize(
    "options",
    [{"control_spacing": 0.5}, {"control_points": 40}, {"template_width": 50}, {"temperature": 1e5}],
    ids=str,
)
def test_a_doubtful_option_is_named(options):
    with pytest.warns(UserWarning, match=f"^{next(iter(options))} is"):
        fit(**options)


@pytest.mark.filterwarnings("error:.*(spacing|_sd|_width) is")
def test_lengths_are_judged_in_the_unit_of_the_scans():
    scans = [nibabel.Nifti1Image(image, np.diag([1e-4, 1e-4, 1, 1])) for image in IMAGES]
    assert fit(scans, spacing=2e-4, control_spacing=4e-4, deformation_sd=1e-4).template_.shape == (8, 8)
    with pytest.raises(amala.InputError, match="deformation_sd"):
        fit(scans, deformation_sd=1)


CALLS = {
    "n_samples": lambda atlas: atlas.sample(VAST),
    "n_draws .--draws.": lambda atlas: atlas.register(IMAGES, n_draws=VAST),
    "n_modes": lambda atlas: amala.plot_modes(atlas, 1000),
    "n_sample.": lambda atlas: amala.plot_samples(atlas, 1000),
    "n_chains": lambda _: amala.sample(normal, [0.0], n_chains=VAST),
    "n_draws": lambda _: amala.sample(normal, [0.0], VAST),
    "n_warmup": lambda _: amala.sample(normal, [0.0], n_warmup=VAST),
    "n_iter": lambda _: amala.SAEM(n_iter=VAST).fit(None),
    "n_ascent_steps": lambda _: amala.Mode(n_ascent_steps=VAST),
    "n_components": lambda _: amala.AtlasClassifier(n_components=VAST).fit(IMAGES, [0, 1] * 2),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_count_is_refused_with_its_limit_and_advice(name, atlas):
    with pytest.raises(amala.InputError, match=rf"{name} must be at most [\d,]+, got \d+; \w"):
        CALLS[name](atlas)


def test_a_count_within_its_limit_must_fit_in_memory(atlas, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 10**7)
    with pytest.raises(amala.InputError, match=r"100,000 samples .* 10 MB is available; draw them in batches"):
        atlas.sample(10**5)
    with pytest.raises(amala.InputError, match=r"100,000 draws .* 10 MB is available; 50 draws"):
        atlas.register(IMAGES, n_draws=10**5)


def test_samples_must_fit_on_the_disk(atlas, tmp_path, monkeypatch, capsys):
    atlas.save(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=10**4))
    for count, limit in (100, "10 kB is free"), (VAST, "1,000,000,"):
        assert main(["sample", str(tmp_path), "-n", str(count), "-o", str(tmp_path / "new/out")]) == 1
        assert limit in capsys.readouterr().err
    assert os.listdir(tmp_path) == ["atlas.npz"]


def test_threads_stay_near_the_cores(monkeypatch, capsys):
    monkeypatch.setattr(os, "cpu_count", lambda: 24)
    assert thread_count(4000) == thread_count(24)
    monkeypatch.setenv("OMP_NUM_THREADS", " 3,1")
    assert thread_count() == thread_count(3)
    monkeypatch.setenv("OMP_NUM_THREADS", "1000000")
    assert main(["--version"]) == 1 and "OMP_NUM_THREADS must be at most" in capsys.readouterr().err


@pytest.mark.parametrize("flag", ["--threads=1000000", "--seed=-1"])
def test_the_demo_writes_nothing_before_it_refuses(flag, tmp_path):
    assert main(["demo", flag, "-o", str(tmp_path)]) == 1 and not os.listdir(tmp_path)


def test_images_far_apart_are_told_to_be_aligned():
    places = [nibabel.affines.from_matvec(np.eye(3), [1e10 * k] * 3) for k in range(4)]
    with pytest.raises(amala.InputError, match="let them be aligned"):
        fit(list(map(nibabel.Nifti1Image, IMAGES, places)), align="none")
