"""Draws from the posterior of each image's deformation, with the parameters fixed."""

from collections.abc import Sequence

import numpy as np

from amala.models.template.curvature import gauss_newton_metric
from amala.models.template.inference import PosteriorModes
from amala.models.template.parameters import Parameters
from amala.models.template.posterior import posterior
from amala.samplers.chains import Chains
from amala.samplers.langevin import AMALA

# Between draws: so many steps, and so many times the cube root of the dimension, as a Langevin chain's memory grows.
LEAST_STEPS, STEPS_PER_ROOT = 20, 2.0
WARM_UP_DRAWS = 12


def draw_posterior(
    parameters: Parameters, match: PosteriorModes, n_draws: int, seed: int, indices: Sequence[int], n_threads: int = 1
) -> np.ndarray:
    """(n, n_draws, dim). Each image has one chain from its mode, with its own metric and random stream."""
    resolution, sampler = parameters.resolution, AMALA()
    n_steps = LEAST_STEPS + round(STEPS_PER_ROOT * resolution.dim ** (1 / 3))
    draws = np.empty((len(match.z), n_draws, resolution.dim), np.float32)
    for some in resolution.metric_batches(len(draws)):
        images, chains = match.images[some], Chains.start(match.z[some], seed, indices[some])
        target = posterior(parameters, images, n_threads=n_threads)
        metric = gauss_newton_metric(parameters, images, chains.position, per_image=True, n_threads=n_threads)
        for number in range(-WARM_UP_DRAWS, n_draws):
            tuning = max(-number / WARM_UP_DRAWS, 0) ** 2
            sampler.advance(target, chains, n_steps=n_steps, metric=metric, tuning=tuning, n_threads=n_threads)
            if number >= 0:
                draws[some, number] = chains.position
    return draws
