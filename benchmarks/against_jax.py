"""The likelihood against the same function in jitted JAX, and the sampler against BlackJAX.

    pip install jax blackjax
    python benchmarks/against_jax.py

Both sides use float32 voxels, every core that the process may use, and as many chains.
Compilation and tuning are not timed.
"""

from itertools import chain

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from common import best_time, machine, print_table, timed
from jax.scipy.ndimage import map_coordinates
from posteriors import Outcome, Problem, make_problem, run_sampler

import amala
from amala._core.threads import single_threaded_blas, thread_count
from amala.models.template.posterior import posterior

N_THREADS = thread_count(-1)
MALA_ACCEPTANCE = 0.574


def jax_likelihood(problem: Problem):
    """With the kernel matrices applied one axis at a time, as in amala."""
    parameters, resolution = problem.parameters, problem.parameters.resolution
    photometry = parameters.likelihood.photometry
    deformation, ndim = photometry.deformation, resolution.settings.ndim
    rest = (photometry.lattice.origin[0] + photometry.refinement * np.indices(resolution.shape)).astype(np.float32)
    order, scale = np.argsort(deformation.slots), deformation.scale.astype(np.float32)
    formula = "dab,xa,yb->dxy" if ndim == 2 else "dabc,xa,yb,zc->dxyz"

    def likelihood(z, image):
        coefficients = (z * scale)[order].reshape(ndim, *deformation.basis.ranks)
        points = rest + jnp.einsum(formula, coefficients, *deformation.basis.matrices)
        residual = image - map_coordinates(parameters.likelihood.raster, list(points), order=1, mode="nearest")
        return -jnp.sum(residual**2) / (2 * parameters.likelihood.tempered_variance)

    return likelihood


def compare_likelihoods(problem: Problem):
    theirs = jax.jit(jax.vmap(jax.value_and_grad(jax_likelihood(problem))))
    for count in (1, len(problem.images)):
        z, images = problem.modes[:count], problem.images[:count]
        ours, arguments = posterior(problem.parameters, images, n_threads=N_THREADS), (jnp.array(z), jnp.array(images))
        for mine, other in zip(ours.likelihood(z, True), theirs(*arguments), strict=True):
            np.testing.assert_allclose(mine, other, atol=0.01 * np.abs(mine).max())
        slow = best_time(lambda: jax.block_until_ready(theirs(*arguments)), 10)  # noqa: B023
        fast = best_time(lambda: ours.likelihood(z, True), 50)  # noqa: B023
        yield count, 1e3 * slow, 1e3 * fast, slow / fast


def run_blackjax(step, states, n_steps: int) -> tuple[Outcome, object]:
    def run(states):
        def advance(states, keys):
            states, info = jax.vmap(step)(keys, states)
            return states, (states.position, info.acceptance_rate)

        return jax.lax.scan(advance, states, jax.random.split(jax.random.key(0), (n_steps, len(states.position))))

    compiled = jax.jit(run).lower(states).compile()
    (states, (draws, acceptance)), seconds = timed(lambda: jax.block_until_ready(compiled(states)))
    return Outcome(np.asarray(draws, float).swapaxes(0, 1), seconds, float(acceptance.mean())), states


def tuned_mala(density, start, n_steps: int) -> Outcome:
    kernel, states = blackjax.mala.build_kernel(), jax.vmap(lambda z: blackjax.mala.init(z, density))(start)

    def tune(carry, numbered):
        (states, step_size), (number, keys) = carry, numbered
        states, info = jax.vmap(lambda key, state: kernel(key, state, density, step_size))(keys, states)
        error = info.acceptance_rate.mean() - MALA_ACCEPTANCE
        return (states, step_size * jnp.exp(error * 3 / (1 + number) ** 0.6)), None

    keys = jax.random.split(jax.random.key(1), (300, len(start)))
    (states, step_size), _ = jax.lax.scan(tune, (states, 1e-5), (jnp.arange(300), keys))
    return run_blackjax(lambda key, state: kernel(key, state, density, step_size), states, n_steps)[0]


def tuned_nuts(density, start, n_warm_up: int, n_steps: int) -> Outcome:
    adaptation = blackjax.window_adaptation(blackjax.nuts, density, max_num_doublings=7)
    nuts = blackjax.nuts(density, **adaptation.run(jax.random.key(2), start[0], n_warm_up)[0].parameters)
    return run_blackjax(nuts.step, jax.vmap(nuts.init)(start), n_steps)[0]


def compare_samplers(name: str, problem: Problem, n_chains: int, n_steps: int, n_nuts: int):
    likelihood, precision = jax_likelihood(problem), jnp.array(problem.parameters.prior.precision.dense[0])

    def density(z):
        return likelihood(z, problem.images[0]) - z @ precision @ z / 2

    ours = run_sampler(problem, amala.AMALA(), n_chains, n_steps, n_threads=N_THREADS)
    start = jnp.array(ours.draws[:, -1])
    outcomes = {
        "BlackJAX MALA": tuned_mala(density, start, n_steps),
        "BlackJAX NUTS": tuned_nuts(density, start, max(n_nuts, 20), n_nuts),
        "amala": ours,
    }
    for title, outcome in outcomes.items():
        yield name, title, outcome.acceptance, outcome.rate, outcome.rate / outcomes["BlackJAX MALA"].rate


if __name__ == "__main__":
    print(f"{N_THREADS} threads; {machine()}")
    digit, spine = make_problem("digit"), make_problem("spine")
    with single_threaded_blas():
        print_table(("spines at once", "JAX, ms", "amala, ms", "times faster"), compare_likelihoods(spine))
        rows = chain(compare_samplers("digit", digit, 8, 8000, 100), compare_samplers("spine", spine, 2, 1500, 16))
        print_table(("posterior", "sampler", "acceptance", "effective samples/s", "times MALA's"), rows)
