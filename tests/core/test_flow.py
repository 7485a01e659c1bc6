"""Scaling and squaring in every build of the kernels, against SciPy."""

from importlib import import_module

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import map_coordinates

from amala._core.dispatch import AVAILABLE


@pytest.fixture(params=AVAILABLE, scope="module")
def voxels(request):
    return import_module(f"amala._core.voxels_{request.param}")


def squared(velocity, n_squarings, gain):
    w, rest = velocity / 2**n_squarings, np.indices(velocity.shape[1:])
    for _ in range(n_squarings):
        w = w + [map_coordinates(own, rest + w, order=1, mode="nearest") for own in w]
    return (w.T * gain).T


@pytest.mark.parametrize("n_squarings", [0, 1, 3])
@pytest.mark.parametrize("shape", [(2, 2), (23, 17), (5, 9, 11), (2, 3, 2)])
def test_the_flow_and_its_transpose(voxels, shape, n_squarings):
    gain = np.arange(1.0, len(shape) + 1)
    velocity, direction, force = np.random.default_rng(0).normal(size=(3, len(shape), *shape)).astype(np.float32)
    flow, exact = voxels.Flow(shape, n_squarings, gain), velocity.astype(float)
    [found], records = flow.forward(velocity[None])
    assert_allclose(found, squared(exact, n_squarings, gain), atol=1e-4)
    assert_array_equal(flow.forward(velocity[None], False)[0], [found])
    above, below = (squared(exact + sign * 1e-8 * direction.astype(float), n_squarings, gain) for sign in (1, -1))
    slope = np.sum(flow.backward(records, force[None]) * direction)
    assert_allclose(slope, np.sum(force * (above - below)) / 2e-8, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("wild", [0, np.nan, 1e30])
@pytest.mark.parametrize("shape", [(140, 131), (27, 26, 25)])
def test_threads_do_not_change_a_bit(voxels, shape, wild):
    velocity, force = 3 * np.random.default_rng(0).normal(size=(2, 3, len(shape), *shape)).astype(np.float32)
    velocity[1].flat[::97] = wild
    flow, results = voxels.Flow(shape, 2, np.ones(len(shape))), []
    for n_threads in (1, 2, 5):
        found, records = flow.forward(velocity, True, n_threads)
        results.append([found, flow.backward(records, force, n_threads)])
    assert_array_equal(results[1:], [results[0]] * 2)
