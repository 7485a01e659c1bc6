import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from amala import InputError, check_gradient


def wavy(scale, offset=0.0, error=0.0, dtype=np.float64):
    def f(x):
        u = x / scale
        gradient = (np.cos(u) - u) / scale * [1, 1 + error, 1]
        return dtype(offset + (np.sin(u) - u**2 / 2).sum(axis=-1)), gradient.astype(dtype)

    return f


@given(st.integers(-5, 5), st.sampled_from([0, 1e4]), st.integers(0, 1000), st.booleans())
def test_right_passes_and_wrong_is_named_at_any_scale(decade, offset, seed, vectorized):
    scale = 10.0**decade
    x = scale * np.random.default_rng(seed).uniform(1, 3, 3)
    assert check_gradient(wavy(scale, offset), x, vectorized=vectorized) < 1e-4
    with pytest.raises(InputError, match=r"wrong in 1 of 3 coordinates.*coordinate 1"):
        check_gradient(wavy(scale, offset, error=0.01), x, vectorized=vectorized)


def test_single_precision_is_not_taken_for_an_error():
    assert check_gradient(wavy(1, dtype=np.float32), [1.3, -2.1, 0.2]) < 1e-4
    with pytest.raises(InputError, match="coordinate 1"):
        check_gradient(wavy(1, error=0.05, dtype=np.float32), [1.3, -2.1, 0.2])


def test_near_the_edge_of_the_support():
    assert check_gradient(lambda x: (np.log(x).sum(), 1 / x), [1e-4, 2.0]) < 1e-4
    with pytest.raises(InputError, match="not finite on both sides"):
        check_gradient(lambda x: (np.sqrt(x).sum(), np.ones(1)), [0.0])


def test_a_forgotten_coordinate_is_caught():
    with pytest.raises(InputError, match="f gives 0 for coordinate 1, and differences give -4"):
        check_gradient(lambda x: (-x @ x, [-2 * x[0], 0]), [1.0, 2.0])
