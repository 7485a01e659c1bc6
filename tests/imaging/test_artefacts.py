"""What was added to an image is taken out, and nothing else."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image as Picture
from PIL import ImageDraw
from scipy import ndimage
from simulated import simulate

from amala.imaging.artefacts import without_artefacts
from amala.imaging.defaults import PREPARATION
from amala.imaging.image import Grid, Image

PICTURE = 100 + 80 * simulate(1, (120, 140), noise=0.03).images[0]
VOLUME = 100 + 80 * simulate(1, (30, 34, 28), noise=0.03).images[0]


def cleaned(data):
    return without_artefacts(Image(data.astype("f4"), Grid.of_array(data.shape), "image"), PREPARATION).data


def assert_hidden(data, added, reach=1):
    """Also a blended edge, of so many voxels."""
    found = cleaned(data)
    kept = ~ndimage.binary_dilation(added, iterations=reach)
    assert np.isnan(found[added]).all()
    np.testing.assert_array_equal(found[kept], data[kept].astype("f4"))


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.sampled_from([PICTURE, VOLUME]), st.lists(st.integers(3, 20), min_size=6), st.sampled_from([0, -1024, 255]))
def test_padding_of_any_width_and_level_becomes_unobserved(data, widths, level):
    widths = np.reshape(widths[: 2 * data.ndim], (-1, 2))
    assert_hidden(np.pad(data, widths, constant_values=level), np.pad(data < 0, widths, constant_values=True))


def test_the_corners_of_a_turned_picture_and_of_a_round_field_become_unobserved():
    turned = ndimage.rotate(PICTURE, 25, order=0)
    assert_hidden(turned, turned == 0)
    outside = np.hypot(*(np.indices((120, 120)) - 59.5)) > 60
    assert_hidden(np.where(outside, -3000, PICTURE[:, :120]), outside)


@pytest.mark.parametrize(("mode", "size"), [("1", 10), ("L", 16), ("L", 24)])
def test_lettering_becomes_unobserved(mode, size):
    picture = ndimage.zoom(PICTURE, 2)
    canvas = Picture.new(mode, picture.shape[::-1])
    ImageDraw.Draw(canvas).text((5, 5), "LEFT 1947", fill=255, font_size=size)
    ink = np.asarray(canvas.convert("L")) / 255
    assert_hidden(255 * ink + (1 - ink) * picture, ink > 0.3, reach=6)


def test_blocks_at_the_edge_become_unobserved_beside_a_border_of_another_level():
    data = PICTURE.copy()
    data[:9, 10:30], data[-3:] = 0, 255
    assert_hidden(data, (data == 0) | (data == 255), reach=6)


def test_hot_voxels_take_their_neighbours_level():
    spoilt = VOLUME.copy()
    spoilt.flat[[0, 777, 15_000]] = 1e5, -1e5, 1e4
    np.testing.assert_allclose(cleaned(spoilt), VOLUME, atol=12)


@pytest.mark.parametrize(
    "data",
    [PICTURE, np.where(PICTURE > 125, PICTURE, 0), np.where(VOLUME > 125, VOLUME, 0), np.pad(np.ones((20, 30)), 9)],
    ids=["plain", "cut out", "stripped", "a block"],
)
def test_anatomy_is_left_alone(data):
    np.testing.assert_array_equal(cleaned(data), data.astype("f4"))


def test_a_small_bright_object_is_not_hot():
    data = VOLUME.copy()
    data[10:13, 10:13, 10:13] = 5000
    np.testing.assert_array_equal(cleaned(data), data)
