"""The gains of the stochastic approximation, gamma_k in the paper."""

from dataclasses import dataclass
from numbers import Integral

from amala._checks import check_count
from amala._errors import InputError


@dataclass(frozen=True)
class Stage:
    """What a model needs to know of the iteration under way."""

    iteration: int  # k, counted from 1
    gain: float  # gamma_k
    burn_in: bool
    tuning: float  # how much the sampler may adapt, from 0 to 1


@dataclass(frozen=True)
class Schedule:
    """gamma_k is 1 for k <= n_burn_in, then (k - n_burn_in) ** -decay.

    A decay in (1/2, 1] makes the gains sum to infinity and their squares converge.
    """

    n_iterations: int
    n_burn_in: int
    decay: float = 0.6

    def __post_init__(self) -> None:
        check_count("n_iter", self.n_iterations)
        if not isinstance(self.n_burn_in, Integral) or not 0 <= self.n_burn_in <= self.n_iterations:
            raise InputError(f"n_burn_in must be an integer from 0 to {self.n_iterations}, not {self.n_burn_in!r}")
        if not 0.5 < self.decay <= 1:
            raise InputError(f"decay must be above 0.5 and at most 1, not {self.decay!r}")

    def stage(self, iteration: int) -> Stage:
        elapsed = iteration - self.n_burn_in
        if elapsed <= 0:
            return Stage(iteration, gain=1.0, burn_in=True, tuning=1.0)
        return Stage(iteration, gain=elapsed**-self.decay, burn_in=False, tuning=1 / (1 + elapsed))


def make_schedule(n_iter: int, n_burn_in: int | None) -> Schedule:
    check_count("n_iter", n_iter)
    return Schedule(n_iter, n_iter // 2 if n_burn_in is None else n_burn_in)
