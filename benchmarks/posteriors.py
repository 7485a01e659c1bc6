"""Posteriors of single images under fitted atlases, and a way to time a sampler on them."""

import warnings
from dataclasses import dataclass

import numpy as np
from common import digits, spines, timed

import amala
from amala.estimators.base import fit_of
from amala.models.template.parameters import Parameters
from amala.models.template.posterior import gauss_newton_metric, posterior
from amala.samplers.base import Sampler
from amala.samplers.chains import Chains
from amala.samplers.diagnostics import effective_sample_size

MOST_DRAWS = 4000  # of each chain; more are thinned


@dataclass(frozen=True)
class Problem:
    parameters: Parameters
    images: np.ndarray  # in the model's grey levels
    modes: np.ndarray


@dataclass(frozen=True)
class Outcome:
    draws: np.ndarray  # (chain, draw, dim)
    seconds: float
    acceptance: float
    squared_jump: float = np.nan

    @property
    def rate(self) -> float:
        """Effective samples a second: the median over the coordinates. A frozen chain has none."""
        is_frozen = self.acceptance < 0.01
        return 0.0 if is_frozen else float(np.median(effective_sample_size(self.draws))) / self.seconds


def make_problem(name: str) -> Problem:
    """With the paper's small deformations: 72 coordinates for a digit, 648 for a spine."""
    if name == "spine":
        images = spines(50)
    else:
        images, classes = digits("train", noisy=name == "noisy digit", per_class=20)
        images = images[classes == 2]
    with warnings.catch_warnings(action="ignore"):
        atlas = amala.Atlas(random_state=0, deformation="small", control_points=6).fit(images)
    fitted = fit_of(atlas).fitted
    working = ((images - fitted.frame.intensity_offset) / fitted.frame.intensity_scale).astype(np.float32)
    return Problem(fitted.parameters, working, fitted.find_modes(working).z)


def run_sampler(
    problem: Problem, sampler: Sampler, n_chains: int, n_steps: int, *, per_image: bool = True, n_threads: int = 1
) -> Outcome:
    """On the first image. The default sampler takes the chains to equilibrium, and this one is then tuned."""
    parameters, images, modes = problem.parameters, problem.images, problem.modes
    target = posterior(parameters, images, np.zeros(n_chains, int), n_threads)
    own = gauss_newton_metric(parameters, images[:1], modes[:1], per_image=True)
    metric = own if per_image else gauss_newton_metric(parameters, images, modes, per_image=False)
    settling = Chains.start(np.repeat(modes[:1], n_chains, axis=0), seed=0)
    amala.AMALA().advance(target, settling, n_steps=400, metric=own, tuning=0.5, n_threads=n_threads)
    chains = Chains.start(settling.position, seed=1)
    for tuning in (1.0, 0.3, 0.05):
        sampler.advance(target, chains, n_steps=100, metric=metric, tuning=tuning, n_threads=n_threads)
    visited: list[np.ndarray] = []
    options = {"metric": metric, "tuning": 0.0, "n_threads": n_threads}
    info, seconds = timed(
        sampler.advance, target, chains, n_steps=n_steps, observe=lambda z, _: visited.append(z.copy()), **options
    )
    draws = np.stack(visited[:: max(n_steps // MOST_DRAWS, 1)], axis=1)
    return Outcome(draws, seconds, info.acceptance.mean(), info.squared_jump.mean())
