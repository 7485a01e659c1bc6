"""No shape, stride, type or value takes the compiled warps and labels out of bounds."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from amala._core.fields import invert, jacobian_determinant
from amala._core.labels import FULL_VOTE, Shares, encode, survey, vote
from amala._core.resample import Pullback, resample

pytestmark = pytest.mark.filterwarnings("ignore:(overflow|invalid value) encountered in cast")

TYPES = ["f4", "f8", ">f4", "f2", "i2", "u8", "?"]
EXTREMES = [np.nan, np.inf, -np.inf, 3e38, -3e38, 1e300, 2.0**31, 1e-45]
ANY_SHAPE = hnp.array_shapes(min_dims=0, max_dims=5, min_side=0, max_side=3)
SEEDS = st.integers(0, 2**16).map(np.random.default_rng)


def lattices(ndim):
    return st.tuples(*[st.integers(1, 5)] * (ndim - 1), st.sampled_from([1, 2, 3, 129, 257]))


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


LAYOUTS = st.sampled_from(
    [
        np.ascontiguousarray,
        np.asfortranarray,
        np.flip,
        unaligned,
        lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
        lambda array: np.broadcast_to(array[:1], array.shape),
    ]
)


@st.composite
def odd_arrays(draw, shape):
    rng, dtype = draw(SEEDS), np.dtype(draw(st.sampled_from(TYPES)))
    values = rng.normal(0, draw(st.sampled_from([0.3, 3])), shape)
    for extreme in draw(st.lists(st.sampled_from(EXTREMES), max_size=2)):
        values.flat[rng.integers(values.size)] = extreme
    return draw(LAYOUTS)(values.astype(dtype))


@st.composite
def pullbacks(draw):
    ndim = draw(st.sampled_from([2, 3]))
    source, target = draw(lattices(ndim)), draw(lattices(ndim))
    matrix = draw(st.just(np.eye(ndim + 1)) | odd_arrays((ndim, ndim + 1)))
    displacement = draw(st.none() | odd_arrays((ndim, *target)))
    return Pullback(source, matrix, target, displacement, displace_last=draw(st.booleans()))


@given(pullbacks(), st.data())
def test_reading_depends_on_the_values_alone_and_gives_no_infinity(pullback, data):
    volume = data.draw(odd_arrays(pullback.source_shape))
    for order, fill in [(0, 0), (1, None), (3, 0)]:
        result = pullback.read(volume, order=order, fill=fill)
        plain = pullback.read(np.array(volume, np.float32, order="C"), order=order, fill=fill)
        assert result.shape == pullback.target_shape
        assert not np.isinf(result).any()
        np.testing.assert_array_equal(result, plain)


@given(st.sampled_from([2, 3]).flatmap(lattices).flatmap(lambda shape: odd_arrays((len(shape), *shape))))
def test_an_inverse_stays_within_the_range_of_its_field(field):
    plain, inverse = np.array(field, np.float32, order="C"), invert(field)
    np.testing.assert_array_equal(jacobian_determinant(field), jacobian_determinant(plain))
    if np.isfinite(plain).all():
        assert plain.min() <= -inverse.max() <= -inverse.min() <= plain.max()
    else:
        assert np.isnan(inverse).all()


@given(pullbacks(), SEEDS, LAYOUTS, st.sampled_from(["u1", ">i2", "i8"]))
def test_votes_are_whole_and_shares_sum_to_one(pullback, rng, layout, dtype):
    codes = layout(rng.integers(0, 9, pullback.source_shape).astype(dtype))
    votes, voted, starts = vote(pullback, codes)
    totals = np.diff(np.append(0, votes.cumsum(dtype=np.int64))[starts])
    is_inside = survey(pullback, codes)[1].ravel() > 0
    np.testing.assert_allclose(totals, FULL_VOTE * is_inside, atol=4)
    assert np.isin(voted, codes).all()

    shares = Shares(np.ones(codes.size), codes.ravel(), np.arange(codes.size + 1), 9, 0)
    sums = np.zeros((9, totals.size), np.float32)
    shares.add_to(pullback, sums)
    np.testing.assert_allclose(sums.sum(axis=0), 1, atol=1e-5)
    chosen = shares.choose(pullback).ravel()
    np.testing.assert_allclose(sums[chosen, np.arange(chosen.size)], sums.max(axis=0), atol=1e-6)


@given(ANY_SHAPE, ANY_SHAPE, st.sampled_from([*TYPES, "U1", "O"]), st.integers(-2, 2))
def test_any_shape_is_served_or_refused(shape, target, dtype, n_threads):
    array, matrix = np.ones(shape, dtype), np.eye(len(target) + 1)
    with suppress(ValueError):
        result = resample(array, matrix, target, fill=None, n_threads=n_threads)
        assert result.shape[-len(target) :] == target
        assert (result == 1).all()
    with suppress(ValueError):
        assert (invert(array, n_threads=n_threads) == -1).all()
    with suppress(ValueError):
        assert (jacobian_determinant(array, n_threads=n_threads) == 1).all()
    with suppress(ValueError):
        assert survey(Pullback(target, matrix, target), array, n_threads=n_threads)[0].shape == shape


@given(hnp.arrays(hnp.integer_dtypes() | hnp.unsigned_integer_dtypes() | hnp.floating_dtypes(), (2, 3)))
def test_labels_are_encoded_exactly_or_refused(labels):
    given_values = labels.ravel().tolist()
    if all(value % 1 == 0 and -(2**63) <= value < 2**63 for value in given_values):
        values, codes = encode(labels)
        assert values.tolist() == sorted({0, *given_values})
        assert values[codes].tolist() == labels.tolist()
    else:
        with pytest.raises(ValueError, match="integers"):
            encode(labels)


@pytest.mark.parametrize(
    ("codes", "starts", "background"),
    [
        ([0, 3], [0, 1, 2], 0),
        ([0, -1], [0, 1, 2], 0),
        ([0, 1], [0, 1, 2], 3),
        ([0, 1], [0, 5, 2], 0),
        ([0, 1], [-1, 1, 2], 0),
        ([0, 1], [0, 1, 3], 0),
        ([0], [0, 1, 2], 0),
        ([0, 1], [], 0),
    ],
)
def test_a_damaged_table_of_votes_is_refused(codes, starts, background):
    with pytest.raises(ValueError, match="not a table"):
        Shares([1, 1], codes, starts, 3, background)


def test_labels_and_sums_of_another_size_are_refused():
    shares, pullback = Shares([1] * 4, [0] * 4, range(5), 3, 0), Pullback((2, 2), np.eye(3), (2, 3))
    with pytest.raises(ValueError, match="have 4 voxels"):
        shares.choose(Pullback((2, 3), np.eye(3), (2, 3)))
    with pytest.raises(ValueError, match="must have shape"):
        shares.add_to(pullback, np.zeros((3, 4), np.float32))
    with pytest.raises(ValueError, match="labels have shape"):
        vote(pullback, np.zeros((2, 3)))
