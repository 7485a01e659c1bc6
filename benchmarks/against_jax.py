"""The likelihood against the same function in jitted JAX, and the sampler against BlackJAX.

    pip install jax blackjax
    python benchmarks/against_jax.py

Both sides use float32 voxels, every core that the process may use, and as many chains. Every sampler starts from the
mode. Its set-up is all that it does before its first draw: making a metric, compiling and tuning.
"""

import time
from functools import partial
from itertools import chain

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from common import best_time, machine, print_table, timed
from jax.scipy.ndimage import map_coordinates
from posteriors import Outcome, Problem, make_problem

import amala
from amala._core.threads import single_threaded_blas, thread_count
from amala.models.template.posterior import gauss_newton_metric, posterior
from amala.samplers.chains import Chains

N_THREADS = thread_count(-1)
MALA_ACCEPTANCE = 0.574
N_TUNING = 600  # steps of a Langevin sampler
N_WARM_UP, MOST_DOUBLINGS = 100, 7  # of NUTS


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


def run_blackjax(step, states, n_steps: int) -> Outcome:
    def run(states):
        def advance(states, keys):
            states, info = jax.vmap(step)(keys, states)
            return states, (states.position, info.acceptance_rate)

        return jax.lax.scan(advance, states, jax.random.split(jax.random.key(0), (n_steps, len(states.position))))[1]

    compiled = jax.jit(run).lower(states).compile()
    (draws, acceptance), seconds = timed(lambda: jax.block_until_ready(compiled(states)))
    return Outcome(np.asarray(draws, float).swapaxes(0, 1), seconds, float(acceptance.mean()))


def tuned_mala(density, start, n_steps: int) -> Outcome:
    kernel, states = blackjax.mala.build_kernel(), jax.vmap(lambda z: blackjax.mala.init(z, density))(start)

    def tune(carry, numbered):
        (states, step_size), (number, keys) = carry, numbered
        states, info = jax.vmap(lambda key, state: kernel(key, state, density, step_size))(keys, states)
        error = info.acceptance_rate.mean() - MALA_ACCEPTANCE
        return (states, step_size * jnp.exp(error * 3 / (1 + number) ** 0.6)), None

    keys = jax.random.split(jax.random.key(1), (N_TUNING, len(start)))
    (states, step_size), _ = jax.block_until_ready(jax.lax.scan(tune, (states, 1e-5), (jnp.arange(N_TUNING), keys)))
    return run_blackjax(lambda key, state: kernel(key, state, density, step_size), states, n_steps)


def tuned_nuts(density, start, n_steps: int) -> Outcome:
    adaptation = blackjax.window_adaptation(blackjax.nuts, density, max_num_doublings=MOST_DOUBLINGS)
    found = jax.block_until_ready(adaptation.run(jax.random.key(2), start[0], N_WARM_UP)[0])
    nuts = blackjax.nuts(density, **found.parameters)
    return run_blackjax(nuts.step, jax.vmap(nuts.init)(jnp.tile(found.state.position, (len(start), 1))), n_steps)


def metric_of(problem: Problem):
    return gauss_newton_metric(problem.parameters, problem.images[:1], problem.modes[:1], per_image=True)


def with_blackjax(run, n_steps: int, problem: Problem, n_chains: int, has_metric: bool) -> Outcome:
    """With the metric, it samples the whitened coordinates."""
    likelihood, precision = jax_likelihood(problem), jnp.array(problem.parameters.prior.precision.dense[0])
    mode, root = problem.modes[0], metric_of(problem).root.dense[0] if has_metric else None

    def density(u):
        z = mode + (u if root is None else u @ root)
        return likelihood(z, problem.images[0]) - z @ precision @ z / 2

    found = run(density, jnp.zeros((n_chains, len(mode))), n_steps)
    return found if root is None else Outcome(found.draws @ root, found.seconds, found.acceptance)


def with_amala(n_steps: int, problem: Problem, n_chains: int, has_metric: bool) -> Outcome:
    target = posterior(problem.parameters, problem.images, np.zeros(n_chains, int), N_THREADS)
    chains, visited = Chains.start(np.repeat(problem.modes[:1], n_chains, axis=0), seed=0), []
    sampler, metric = (amala.AMALA(), metric_of(problem)) if has_metric else (amala.MALA(), None)
    advance = partial(sampler.advance, target, chains, metric=metric, n_threads=N_THREADS)
    for tuning in (1.0, 0.3, 0.05):
        advance(n_steps=N_TUNING // 3, tuning=tuning)
    info, seconds = timed(advance, n_steps=n_steps, tuning=0.0, observe=lambda z, _: visited.append(z.copy()))
    return Outcome(np.stack(visited, axis=1), seconds, info.acceptance.mean())


def compare_samplers(name: str, problem: Problem, n_chains: int, n_steps: int, n_nuts: int):
    samplers = {
        "BlackJAX MALA": partial(with_blackjax, tuned_mala, n_steps),
        "BlackJAX NUTS": partial(with_blackjax, tuned_nuts, n_nuts),
        "amala": partial(with_amala, n_steps),
    }
    for has_metric in (False, True):
        for title, run in samplers.items():
            start = time.perf_counter()
            found = run(problem, n_chains, has_metric)
            total, rate = time.perf_counter() - start, found.rate
            metric = "Gauss-Newton" if has_metric else "its own" if "NUTS" in title else "none"
            yield name, metric, title, total - found.seconds, found.seconds, rate, rate * found.seconds / total


if __name__ == "__main__":
    print(f"{N_THREADS} threads; {machine()}")
    digit, spine = make_problem("digit"), make_problem("spine")
    with single_threaded_blas():
        print_table(("spines at once", "JAX, ms", "amala, ms", "times faster"), compare_likelihoods(spine))
        rows = chain(compare_samplers("digit", digit, 8, 8000, 300), compare_samplers("spine", spine, 2, 4000, 100))
        header = "posterior", "metric", "sampler", "set-up, s", "drawing, s", "effective samples/s", "with the set-up"
        print_table(header, rows)
