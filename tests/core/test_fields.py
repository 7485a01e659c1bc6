import numpy as np
import pytest
from scipy import ndimage

from amala._core.fields import invert, jacobian_determinant

# Some cross the pieces and bands that the work is split into, and some have axes of one or two voxels.
SHAPES = [(40, 30), (5, 300), (12, 35, 14), (1, 20, 2), (20, 1)]


def smooth_field(shape, steepest):
    noise = np.random.default_rng(0).normal(size=(len(shape), *shape))
    field = ndimage.gaussian_filter(noise, (0, *[3] * len(shape)))
    slope = max(np.abs(np.diff(field, axis=axis)).max(initial=0) for axis in range(1, field.ndim))
    return (field * steepest / slope).astype(np.float32)


def round_trip(field, inverse):
    points = np.indices(field.shape[1:]) + inverse
    back = [ndimage.map_coordinates(component, points, order=1, mode="nearest") for component in field]
    return np.linalg.norm(inverse + back, axis=0)


@pytest.mark.parametrize("shape", SHAPES)
def test_inverse_returns_each_voxel_to_its_place(shape):
    field = smooth_field(shape, 0.7) + 4
    error = round_trip(field, invert(field))
    assert error.max() < 0.01
    assert error.mean() < 1e-4


def test_inverse_of_a_stretch_beyond_the_reach_of_fixed_point_iteration():
    offsets = np.indices((21, 21)) - 10.0
    np.testing.assert_allclose(invert(2 * offsets), -2 / 3 * offsets, atol=1e-4)


@pytest.mark.parametrize("shape", [(60, 50), (20, 22, 24)])
def test_a_folded_field_still_finds_preimages(shape):
    field = smooth_field(shape, 3)
    assert (jacobian_determinant(field) <= 0).mean() > 0.02
    error = round_trip(field, invert(field))
    assert (error < 0.03).mean() > 0.99
    assert error.max() < 1


def test_a_field_with_a_gap_has_no_inverse():
    field = smooth_field((6, 7), 0.5)
    field[1, 2, 3] = np.nan
    assert np.isnan(invert(field)).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_jacobian_agrees_with_numpy(shape):
    field = smooth_field(shape, 2)
    slopes = [
        np.gradient(field, axis=axis + 1) if length > 1 else np.zeros_like(field) for axis, length in enumerate(shape)
    ]
    expected = np.linalg.det(np.moveaxis(slopes, (0, 1), (-1, -2)) + np.eye(len(shape)))
    np.testing.assert_allclose(jacobian_determinant(field), expected, atol=1e-5)


@pytest.mark.parametrize("function", [invert, jacobian_determinant])
@pytest.mark.parametrize("shape", [(3, 4, 5), (2, 4, 5, 6), (2, 0, 5), (1, 5), ()])
def test_what_is_not_a_field_is_refused(function, shape):
    with pytest.raises(ValueError, match="shape"):
        function(np.zeros(shape))
