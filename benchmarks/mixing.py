"""How amala's own samplers mix on the posterior of one image, with the parameters fixed.

python benchmarks/mixing.py
"""

import warnings

import numpy as np
from common import digits, machine, print_table, timed
from posteriors import make_problem, run_sampler

import amala

SAMPLERS = {
    "published settings": (amala.AMALA.published(), False),
    "tuned MALA": (amala.MALA(), False),
    "shared metric, w = 0": (amala.AMALA(anisotropy=0), False),
    "shared metric": (amala.AMALA(), False),
    "metric per image": (amala.AMALA(), True),
}


def posterior_rows():
    for name, n_chains, n_steps in (("digit", 16, 3000), ("noisy digit", 16, 3000), ("spine", 4, 2000)):
        problem = make_problem(name)
        for title, (sampler, per_image) in SAMPLERS.items():
            outcome = run_sampler(problem, sampler, n_chains, n_steps, per_image=per_image)
            yield name, title, outcome.acceptance, outcome.squared_jump, outcome.rate


def fit_rows():
    """Inside a fit, each image's metric must also be built and applied."""
    images, classes = digits("train", per_class=100)
    for metric in ("shared", "per-image"):
        for count in (3, 6):
            atlas = amala.Atlas(random_state=0, n_jobs=1, metric=metric, control_points=count)
            seconds, scores = 0.0, []
            for digit in (2, 3, 5, 8):
                own = images[classes == digit]
                seconds += timed(atlas.fit, own[:20])[1]
                scores.append(atlas.score(own[20:]))
            yield metric, 2 * count**2, seconds / 4, float(np.mean(scores))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"one thread; {machine()}")
    print_table(("posterior", "sampler", "acceptance", "squared jump", "effective samples/s"), posterior_rows())
    print_table(("metric in a fit of 20 digits", "coordinates", "seconds", "held-out log-likelihood"), fit_rows())
