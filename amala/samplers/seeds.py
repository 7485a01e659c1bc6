"""From a scikit-learn style `random_state` to an integer seed."""

from numbers import Integral

import numpy as np

from amala._errors import InputError

RandomState = int | np.random.Generator | np.random.RandomState | None
_LIMIT = 2**63


def seed_from(random_state: RandomState) -> int:
    """A non-negative seed: an integer is its own, a generator is advanced, None gives a fresh one."""
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(_LIMIT))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(_LIMIT, dtype=np.uint64))
    if isinstance(random_state, Integral) and not isinstance(random_state, bool) and int(random_state) >= 0:
        return int(random_state)
    raise InputError(
        f"random_state must be None, a non-negative integer, a numpy Generator or a RandomState, not {random_state!r}"
    )
