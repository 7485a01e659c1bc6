from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
import pytest
from overlap import dice

from amala.imaging.alignment.build import build_frame
from amala.imaging.alignment.search import Freedom
from amala.imaging.image import Grid, Image
from amala.imaging.labels import LabelAtlas
from amala.imaging.transform import SubjectTransform
from amala.io.inputs.sources import collect_sources


def placed(frame, images, placements):
    return np.array([frame.place(*pair) for pair in zip(images, placements, strict=True)])


def read_set(folder):
    sources = collect_sources(folder / "images", labels=folder / "labels")
    return [source.read() for source in sources], [source.read_labels() for source in sources]


@pytest.mark.parametrize(("name", "least"), [("callosum", 0.86), ("hippocampus", 0.75), ("brains", 0.52)])
def test_affine_overlap_on_real_scans(real_data, name, least):
    images, labels = read_set(real_data / name / "train")
    frame, placements = build_frame(images)
    still = np.zeros((frame.grid.ndim, *frame.grid.shape), dtype=np.float32)

    def transform(image, placement):
        return SubjectTransform(image.grid, frame.grid, placement.subject_to_template, still)

    atlas = reduce(add, map(LabelAtlas.vote, labels, map(transform, images, placements)))
    overlaps = [
        np.mean(list(dice(truth.data, atlas.carry(transform(image, frame.locate(image)))).values()))
        for image, truth in zip(*read_set(real_data / name / "test"), strict=True)
    ]
    assert np.mean(overlaps) > least
    upright = max(range(frame.grid.ndim), key=lambda axis: abs(frame.grid.grid_to_world[-2, axis]))
    upside_down = replace(frame, freedom=Freedom(search=False)).locate(
        replace(images[0], data=np.flip(images[0].data, upright))
    )
    assert upside_down.similarity < 0.8 * min(placement.similarity for placement in placements)


def test_digits_and_spines_stay_on_their_grid_and_scale(real_data):
    digits = np.load(real_data / "usps.npz")["train_images"][:64].reshape(-1, 16, 16)
    noisy = digits + np.random.default_rng(0).normal(size=digits.shape)
    for stack in (digits, noisy, np.load(real_data / "spines.npz")["images"][:20]):
        images = [Image(data.astype(np.float32), Grid.of_array(data.shape), "array") for data in stack]
        frame, placements = build_frame(images)
        grey = frame.intensity_offset + frame.intensity_scale * placed(frame, images, placements)
        np.testing.assert_allclose(grey, stack, atol=1e-5)
