"""Default fits on real scans, against the reference labels of subjects that they have not seen."""

import warnings

import numpy as np
import pytest
from common import reference_labels
from overlap import dice
from simulated import round_trip_error

import amala

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore:Still changing.*The template has settled", "ignore:Flagged 1 of", "ignore:Took 1 of"
)
LEAST_DICE = {"callosum": 0.935, "hippocampus": 0.83}


@pytest.fixture(scope="module", params=LEAST_DICE)
def case(request, real_data):
    train, test = real_data / request.param / "train", real_data / request.param / "test"
    atlas = amala.Atlas(random_state=0).fit(train / "images", labels=train / "labels")
    return request.param, atlas, atlas.register(test / "images")


def log_volumes(maps):
    """The voxels of both sets have a volume of 1."""
    return np.log([np.bincount(one.ravel())[1:] for one in maps])


def test_overlap(case):
    name, atlas, registrations = case
    pairs = zip(reference_labels(name, "test"), registrations, strict=True)
    assert np.mean([list(dice(truth.data, one.labels).values()) for truth, one in pairs]) >= LEAST_DICE[name]
    assert {(one.folded_fraction, one.shortening) for one in registrations} == {(0, 1)}
    assert sum(bool(one.flag) for one in registrations) < 0.05 * len(registrations)
    assert np.mean([round_trip_error(one._transform) for one in registrations]) < 0.1
    assert np.abs(np.diff(atlas.template_)).mean() > 1.1 * np.abs(np.diff(atlas.mean_)).mean(), "sharper"


def test_volumes_are_unbiased_and_their_intervals_cover(case):
    name, _, registrations = case
    true = log_volumes(one.data for one in reference_labels(name, "test"))
    errors = np.log([list(one.volumes.values()) for one in registrations]) - true
    assert np.abs(errors.mean(axis=0)).max() < 0.04
    low, high = np.moveaxis(np.log([list(one.volume_intervals().values()) for one in registrations]), -1, 0)
    assert np.mean((low <= true) & (true <= high)) > 0.8
    assert np.mean(high - low) / 2 < {"callosum": 0.2, "hippocampus": 0.3}[name], "and not by their width alone"


def test_samples_vary_as_subjects_do(case):
    name, atlas, _ = case
    drawn = log_volumes(atlas.sample(300, return_labels=True)[1])
    ratios = drawn.std(axis=0) / log_volumes(one.data for one in reference_labels(name, "train")).std(axis=0)
    assert ratios.min() > 0.8 and ratios.max() < 1.25


def test_the_order_of_files_chooses_neither_frame_nor_grey_scale(real_data):
    # One may, in so few steps. The module's mark would outrank a mark on this test.
    warnings.filterwarnings("ignore", "The chain froze for 1 of")
    files = sorted((real_data / "callosum/train/images").iterdir())[:24]
    one, other = (amala.Atlas(random_state=0, n_iter=6).fit(order) for order in (files, files[7::-1] + files[8:]))
    np.testing.assert_allclose(one.mean_, other.mean_, atol=0.01 * np.ptp(one.mean_))
    assert one.noise_variance_ == pytest.approx(other.noise_variance_, rel=0.025)
