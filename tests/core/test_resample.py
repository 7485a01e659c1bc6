import numpy as np
import pytest
from scipy import ndimage

from amala._core.resample import Pullback, resample

# The last pair has rows longer than one run.
SHAPES = [((13, 17), (15, 11)), ((7, 9, 8), (8, 6, 10)), ((1, 9, 8), (3, 6, 7)), ((4, 290), (3, 300))]


def draw_route(source, target):
    """A matrix that roughly lays the target over the source, and a displacement."""
    rng = np.random.default_rng(0)
    linear = np.diag(np.divide(source, target)) + rng.normal(0, 0.5, (len(source),) * 2) / target
    matrix = np.column_stack([linear, rng.normal(0, 0.2, len(source))])
    return matrix, rng.normal(0, 0.7, (len(target), *target)).astype(np.float32)


def apply_affine(matrix, points):
    return (points.T @ matrix[:, :-1].T + matrix[:, -1]).T


@pytest.mark.parametrize(("source", "target"), SHAPES)
@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("fill", [None, -7.0, np.nan])
def test_agrees_with_scipy(source, target, order, fill):
    volume = np.random.default_rng(1).random(source)
    matrix, displacement = draw_route(source, target)
    points = apply_affine(matrix, np.indices(target) + displacement)
    expected = ndimage.map_coordinates(volume, points, order=order, mode="nearest")
    outside = ((points.T < -0.5) | (np.subtract(source, 0.5) <= points.T)).T.any(axis=0)
    assert 0 < outside.mean() < 0.8
    if fill is not None:
        expected[outside] = fill
    result = resample(volume, matrix, target, displacement=displacement, order=order, fill=fill)
    np.testing.assert_allclose(result, expected, atol=1e-4)


@pytest.mark.parametrize(("source", "target"), SHAPES)
def test_channels_displaced_after_the_matrix(source, target):
    volumes = np.random.default_rng(1).random((2, *source))
    matrix, displacement = draw_route(source, target)
    points = apply_affine(matrix, np.indices(target)) + displacement
    expected = [ndimage.map_coordinates(volume, points, order=1, mode="nearest") for volume in volumes]
    result = Pullback(source, matrix, target, displacement, displace_last=True).read(volumes, fill=None)
    np.testing.assert_allclose(result, expected, atol=1e-4)


@pytest.mark.parametrize("shape", [(12, 14), (10, 11, 12)])
def test_cubic_is_exact_on_quadratics(shape):
    rng = np.random.default_rng(0)
    form = rng.normal(0, 0.1, (len(shape),) * 2)

    def quadratic(points):
        return np.einsum("ij,i...,j...->...", form, points, points) + points[0]

    displacement = rng.uniform(-1, 1, (len(shape), *shape))
    indices, inner = np.indices(shape), (slice(2, -2),) * len(shape)
    result = resample(quadratic(indices), np.eye(len(shape) + 1), shape, displacement=displacement, order=3)
    np.testing.assert_allclose(result[inner], quadratic(indices + displacement)[inner], atol=1e-4)


@pytest.mark.parametrize("order", [0, 1, 3])
def test_a_turn_by_whole_voxels_copies_the_values_and_their_gaps(order):
    volume = np.random.default_rng(0).random((5, 6, 7), np.float32)
    volume[2, 3, 4] = np.nan
    result = resample(volume, [[0, 1, 0, 0], [0, 0, -1, 5], [1, 0, 0, 0]], (7, 5, 6), order=order)
    np.testing.assert_array_equal(result, volume[:, ::-1].transpose(2, 0, 1))


@pytest.mark.parametrize(("source", "target"), SHAPES[:2])
@pytest.mark.parametrize("gap", [np.nan, np.inf])
def test_unobserved_voxels_neither_spread_nor_darken(source, target, gap):
    rng = np.random.default_rng(1)
    volume, observed = rng.random(source), rng.random(source) > 0.2
    matrix, _ = draw_route(source, target)

    def read(values, order):
        return ndimage.affine_transform(values, matrix, output_shape=target, order=order, mode="nearest")

    weight = np.where(read(observed, 0), read(observed * 1.0, 1), np.nan)
    result = resample(np.where(observed, volume, gap), matrix, target, fill=None)
    np.testing.assert_allclose(result, read(volume * observed, 1) / weight, atol=1e-5)
    cubic = resample(np.where(observed, 3, gap), matrix, target, order=3, fill=None)
    np.testing.assert_allclose(cubic, np.where(np.isnan(weight), np.nan, 3), atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"order": 2}, "order of interpolation"),
        ({"matrix": np.eye(4)}, "matrix has shape"),
        ({"displacement": np.zeros((2, 5, 4))}, "displacement has shape"),
        ({"shape": (4, 0)}, "expected 2 or 3 axes"),
        ({"shape": (4, 5, 6)}, "number of axes"),
    ],
)
def test_arguments_that_do_not_fit_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        resample(**{"volume": np.ones((3, 3)), "matrix": np.eye(3), "shape": (4, 5), **change})
