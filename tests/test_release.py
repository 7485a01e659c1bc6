"""The two promises: nothing public disappears, and what was stored opens. Never edit the recorded files."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from release.record import OPTIONS, surface

import amala

RECORDS = Path(__file__).parent / "release"
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(params=sorted(RECORDS.glob("version*")), ids=lambda folder: folder.name)
def stored(request):
    with np.load(request.param / "expected.npz") as file:
        return request.param, dict(file)


def test_the_public_surface_is_the_recorded_one():
    recorded, current = set((RECORDS / "surface.txt").read_text().splitlines()), surface()
    assert not recorded - current, "something public has gone"
    assert not current - recorded, "to promise this for good, run tests/release/record.py"


def test_a_stored_atlas_means_what_it_meant(stored):
    folder, expected = stored
    atlas = amala.load(folder / "atlas.npz")
    assert_allclose(atlas.template_, expected["template"], atol=1e-6)
    assert_allclose(atlas.covariance_, expected["covariance"])
    assert_array_equal(atlas.label_map_, expected["label_map"])
    assert_allclose(atlas.inverse_transform(expected["z"]), expected["deformed"], atol=1e-3)
    assert_allclose(atlas.transform(expected["images"][:4]), expected["z"], atol=0.1)
    assert {"name", "file", "outlier", "residual_rms", "folded_fraction", "mode_1"} <= atlas.subjects_.keys()


def test_a_stored_mixture_and_classifier_predict_as_before(stored):
    folder, expected = stored
    mixture, classifier = amala.load(folder / "mixture.npz"), amala.load(folder / "classifier.npz")
    assert_allclose(mixture.templates_, expected["mixture_templates"], atol=1e-6)
    assert_array_equal(mixture.predict(expected["images"]), expected["components"])
    assert_allclose(classifier.templates_, expected["classifier_templates"], atol=1e-6)
    assert "".join(classifier.predict(expected["images"])) == "aaaabbbb"


@pytest.mark.filterwarnings("ignore:.*bit for bit")
def test_a_stored_checkpoint_resumes(stored, tmp_path):
    folder, expected = stored
    checkpoint = shutil.copy(folder / "checkpoint.zip", tmp_path)
    atlas = amala.Atlas(**OPTIONS).fit(expected["images"][:4], checkpoint=checkpoint, resume=True)
    assert np.abs(atlas.template_ - expected["resumed"]).mean() < 0.03
