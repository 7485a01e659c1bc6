"""No shape, stride, dtype or value crashes the compiled samplers, or makes them write outside an array."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from amala._core import block_algebra, langevin, lbfgs

GUARD, GUARD_BYTE = 64, 0xA5
DTYPES = {"streams": np.uint64, "flags": np.uint8, "counts": np.int64}
VALUES = [np.nan, np.inf, -np.inf, 0.0, -1.0, 1e308, 5e-324]
SCALARS = {
    "threads": [1, 2, 0, -3],
    "shape": [(10.0, 2.0, 1.0), (np.nan, 0.0, -np.inf), (1.0,), (), None],
    "flag": [False, True],
    "number": [0.5, np.nan, -np.inf],
    "index": [0, 1, 3, -1, 2**40],
}


def search(position, value, gradient, n_steps, *update):
    state = lbfgs.Search(position, value, gradient, n_steps)
    for _ in range(8):
        state.update(*update)
        update[1][...] += 1


SIGNATURES = {
    langevin.fill_normal: "streams rows threads",
    langevin.fill_uniform: "streams values",
    langevin.propose: "streams rows values shape rows values threads",
    langevin.hastings_correction: "rows values rows values shape values threads",
    langevin.accept: "streams values values values values flags counts",
    langevin.move_accepted: "flags rows rows rows rows values threads",
    langevin.tune_step_size: "values values values number number",
    block_algebra.multiply: "dense diagonal rows rows rows flag flag threads",
    block_algebra.add_gaussian: "dense diagonal rows values rows threads",
    block_algebra.draw_conditional: "dense diagonal rows rows index rows",
    block_algebra.cholesky: "dense flag threads",
    search: "rows values rows index rows values rows threads",
}
SPOILERS = [
    lambda array, place: None,
    lambda array, place: place(array[..., :-1]),
    lambda array, place: place(array[:-1]),
    lambda array, place: place(np.concatenate([array, array])),
    lambda array, place: place(np.concatenate([array, array], axis=-1)),
    lambda array, place: place(array[None]),
    lambda array, place: place(np.ones(array.shape, np.float32)),
    lambda array, place: place(array.astype(array.dtype.newbyteorder())),
    lambda array, place: place(array, misalignment=1),
    lambda array, place: place(array)[::-1],
    lambda array, place: place(np.repeat(array, 2, axis=-1))[..., ::2],
    lambda array, place: place(array.T).T,
    lambda array, place: np.broadcast_to(place(np.ones((), array.dtype)), array.shape),
]


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__name__)
@given(st.integers(0, 3), st.integers(0, 9), st.integers(0, 9), st.booleans(), st.integers(0, 2**16))
def test_any_array_is_refused_or_survived(function, n, m, n_diagonal, shared, seed):
    rng, buffers, b = np.random.default_rng(seed), [], 1 if shared else n
    shapes = {"rows": (n, m + n_diagonal), "dense": (b, m, m), "diagonal": (b, n_diagonal)}
    shapes |= {"streams": (n, 4), "counts": (n, 2), "values": (n,), "flags": (n,)}

    def place(array, misalignment=0):
        buffers.append(np.full(array.nbytes + 2 * GUARD + misalignment, GUARD_BYTE, np.uint8))
        placed = buffers[-1][GUARD + misalignment : -GUARD].view(array.dtype).reshape(array.shape)
        placed[...] = array
        return placed

    def make(kind):
        if kind in SCALARS:
            return SCALARS[kind][rng.integers(len(SCALARS[kind]))]
        if kind in DTYPES:
            return place(rng.integers(0, 2, shapes[kind]).astype(DTYPES[kind]))
        odd = rng.random(shapes[kind]) < rng.choice([0, 0.3])
        return place(np.where(odd, rng.choice(VALUES, shapes[kind]), rng.normal(size=shapes[kind])))

    kinds = SIGNATURES[function].split()
    arguments = [make(kind) for kind in kinds]
    calls = [arguments]
    for index in (index for index, kind in enumerate(kinds) if kind not in SCALARS):
        for choice in rng.choice(len(SPOILERS), 2):
            calls.append([*arguments[:index], SPOILERS[choice](arguments[index], place), *arguments[index + 1 :]])
    for call in calls:
        with suppress(ValueError, TypeError, BufferError):
            function(*call)
    assert all((buffer[:GUARD] == GUARD_BYTE).all() and (buffer[-GUARD:] == GUARD_BYTE).all() for buffer in buffers)


@pytest.mark.parametrize("function", SIGNATURES, ids=lambda function: function.__name__)
def test_one_array_of_the_wrong_length_is_refused(function):
    shapes = {"rows": (3, 5), "dense": (3, 2, 2), "diagonal": (3, 3), "streams": (3, 4), "counts": (3, 2)}
    kinds = SIGNATURES[function].split()
    arguments = [
        SCALARS[kind][0] if kind in SCALARS else np.ones(shapes.get(kind, 3), DTYPES.get(kind)) for kind in kinds
    ]
    function(*arguments)
    for index in (index for index, kind in enumerate(kinds) if kind not in SCALARS):
        axis = -1 if kinds[index] == "dense" else 0
        with pytest.raises(ValueError, match="expected"):
            function(*arguments[:index], np.delete(arguments[index], 0, axis).copy(), *arguments[index + 1 :])
