"""Algorithm 1 of Allassonnière and Kuhn, for any model and sampler."""

from collections.abc import Iterator
from typing import Protocol

from amala.saem.approximation import State, Statistics, Theta, approximate
from amala.saem.schedule import Schedule, Stage
from amala.saem.truncation import Truncation

_DEFAULT_TRUNCATION = Truncation()


class Problem(Protocol[Theta]):
    """A model with its Markov chains."""

    def simulate(self, parameters: Theta, stage: Stage) -> Statistics:
        """Move the chains and return S(z) in new arrays, which the loop overwrites and keeps."""

    def maximize(self, statistics: Statistics, parameters: Theta, stage: Stage) -> Theta:
        """Return the parameters that best fit `statistics`, which must be left unchanged."""

    def restart(self) -> None:
        """Put the chains back at their start."""


def iterate(
    problem: Problem[Theta], state: State[Theta], schedule: Schedule, truncation: Truncation = _DEFAULT_TRUNCATION
) -> Iterator[State[Theta]]:
    """Run the iterations that `state` has left, and yield a new state after each."""
    theta, s_start, units = state.parameters, state.start_statistics, state.units
    kappa, nu, zeta = state.kappa, state.nu, state.zeta
    for k in range(state.iteration + 1, schedule.n_iterations + 1):
        stage = schedule.stage(k)
        simulated = problem.simulate(theta, stage)  # propose and accept z (samplers/langevin.py), then S(z)
        candidate = approximate(state, simulated, stage.gain)  # s + gamma_k (S(z) - s)
        if truncation.admits(candidate.size, candidate.jump, kappa=kappa, zeta=zeta):
            s, units, nu, zeta = candidate.statistics, candidate.units, nu + 1, zeta + 1
        else:
            problem.restart()
            s, kappa, nu, zeta = s_start, kappa + 1, 0, zeta + truncation.psi(nu)
        theta = problem.maximize(s, theta, stage)
        state = State(theta, s, s_start, units, k, kappa, nu, zeta)
        yield state
