"""Checks of what a user passes, each of which names the argument that is wrong."""

from collections.abc import Sequence
from numbers import Integral, Real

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


def check_positive(name: str, value: object, *, below: float = np.inf, or_zero: bool = False) -> None:
    if not (isinstance(value, Real) and (float(value) > 0 or (or_zero and value == 0)) and value < below):
        limit = "finite" if below == np.inf else f"below {below}"
        raise InputError(f"{name} must be {'zero or ' * or_zero}positive and {limit}, got {value!r}")


def check_count(name: str, value: object, *, minimum: int = 1) -> None:
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, got {value!r}")


def as_finite_array(name: str, value: object) -> np.ndarray:
    try:
        if np.iscomplexobj(np.asarray(value)):
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers, got {type(value).__name__}") from None
    if array.size == 0 or not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers, and at least one")
    return array


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if np.ndim(value) or value not in choices:  # type: ignore[arg-type]
        raise InputError(f"{name} is one of {', '.join(map(str, choices))}, not {value!r}")
