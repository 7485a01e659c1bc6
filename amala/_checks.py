"""Checks of what a user passes, each of which names the argument that is wrong."""

import reprlib
import sys
from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np

from amala._errors import InputError

RandomState = int | np.random.Generator | np.random.RandomState | None
_LIMIT = 2**63
# By the argument's name: the most that is taken, far beyond any use, and what to do instead.
LIMITS = {
    "n_iter": (10**6, "leave it out, and raise it if a warning says that the fit has not settled"),
    "n_steps": (10**5, "a few will do, since the chains go on from one iteration to the next"),
    "n_ascent_steps": (10**5, "a few will do, since the ascent goes on from one iteration to the next"),
    "n_components": (1000, "begin with two or three"),
    "control_points": (10**4, "it counts them along one axis; leave it out for the default"),
    "n_draws": (10**8, "ask for fewer, and see from `ess` whether they were enough"),
    "n_warmup": (10**8, "leave it out for the default"),
    "n_chains": (10**6, "four will do"),
    "n_samples": (10**7, "draw them in batches, each with a seed of its own"),
    "n_simulations": (10**7, "draw them in batches, each with a seed of its own"),
    "n_bins": (10**6, "about ten will do"),
}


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
    if not (isinstance(value, Real) and _fits(value) and (or_zero or float(value) > 0) and 0 <= float(value) < below):
        limit = "finite" if below == np.inf else f"below {below:g}"
        raise InputError(f"{name} must be {'zero or ' * or_zero}positive and {limit}, got {reprlib.repr(value)}")


def _fits(value: Real) -> bool:
    return not isinstance(value, int) or abs(value) < sys.float_info.max


def check_between(name: str, value: float, least: float, most: float) -> None:
    check_positive(name, value)
    if not least <= value <= most:
        raise InputError(f"{name} must be from {least:g} to {most:g}, got {value:g}; leave it out for the default")


def check_count(name: str, value: object, *, minimum: int = 1, limit: tuple[int, str] | None = None) -> None:
    """`limit` takes the place of the name's entry in LIMITS."""
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, got {reprlib.repr(value)}")
    if (limit := limit or LIMITS.get(name)) and value > limit[0]:
        raise InputError(f"{name} must be at most {limit[0]:,}, got {reprlib.repr(int(value))}; {limit[1]}")


def check_counts(name: str, values: object) -> None:
    """One count, or one for each axis."""
    for value in np.ravel(np.array(values, dtype=object)):
        check_count(name, value)


def as_finite_array(name: str, value: object) -> np.ndarray:
    try:
        if np.iscomplexobj(np.asarray(value)):
            raise TypeError
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be an array of real numbers, got {type(value).__name__}") from None
    if array.size == 0 or not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite numbers, and at least one")
    return array


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if np.ndim(value) or value not in choices:  # type: ignore[arg-type]
        raise InputError(f"{name} is one of {', '.join(map(str, choices))}, not {value!r}")
