"""Rounding before compression, and the choice of what a registration writes."""

import zlib

import numpy as np
import pytest
from scipy import ndimage

import amala
from amala._digits import FEWEST_ROUNDED, rounded_to, shortened
from amala.cli import main


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (30000, 100), (0, 1e-20), (-1000, 1e3)])
def test_rounding_loses_a_small_share_of_the_range_and_compresses(offset, scale):
    values = (offset + scale * np.random.default_rng(0).random(FEWEST_ROUNDED)).astype(np.float32)
    for found in (shortened(values), rounded_to(values, scale / 2000)):
        assert np.abs(found - values).max() <= scale / 2500
        assert len(zlib.compress(found.tobytes())) < 0.65 * values.nbytes
    np.testing.assert_array_equal(shortened(values[:100]), values[:100])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    disc = np.hypot(*np.indices((24, 24)) - 11.5) < 7
    images = np.array([ndimage.shift(ndimage.gaussian_filter(1.0 * disc, 1), rng.normal(size=2)) for _ in range(6)])
    np.save(folder / "images.npy", images)
    atlas = amala.Atlas(random_state=0, n_iter=4).fit(images, labels=images > 0.5)
    atlas.save(folder / "atlas.npz")
    return folder, atlas, images


def kinds_in(folder):
    return sorted(path.name.split(".")[0].rsplit("_", 1)[1] for path in folder.glob("*0_*"))


def test_only_the_chosen_files_are_written(study, tmp_path):
    folder, atlas, images = study
    [one] = atlas.register(images[:1], output=tmp_path / "a", files=["labels", "jacobian"])
    assert kinds_in(tmp_path / "a") == ["jacobian", "labels"]
    assert one.save(tmp_path / "b", files="none") == []
    main(["register", *map(str, (folder / "atlas.npz", folder / "images.npy", "-o", tmp_path / "c")), "--files=warp"])
    assert kinds_in(tmp_path / "c") == ["warp"]
    assert (tmp_path / "c/volumes.csv").exists()


@pytest.mark.parametrize(("files", "cause"), [("wrap", "is none of"), (3, "is none of"), ("deviation", "covariates")])
def test_a_wrong_choice_is_refused_before_anything_is_written(study, tmp_path, files, cause):
    with pytest.raises(amala.InputError, match=cause):
        study[1].register(study[2], output=tmp_path / "out", files=files)
    assert not (tmp_path / "out").exists()
