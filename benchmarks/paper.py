"""The experiments of Allassonnière and Kuhn, rerun. Tables are printed, and pictures go to benchmarks/results.

    pip install scikit-image
    python benchmarks/paper.py [gaussian] [methods] [defaults] [samples] [limit] [race] [regimes] [callosum] [dendrites]

Where methods are compared, each fits the paper's model (small deformations, a given prior) from the plain mean.
"""

import itertools

import numpy as np
import pictures
from common import data_folder, digits, print_table, reference_labels, run_parts, spines, timed
from overlap import dice
from scipy import stats
from sklearn.metrics import log_loss

import amala

MODEL = {"deformation": "small", "deformation_sd": 0.63, "covariance_weight": 10}  # for digits
PLAIN = {"random_state": 0, "coarse_to_fine": False, **MODEL}
# A step of Gibbs is a sweep over every coordinate, and one of FAM an ascent of 15 gradients.
METHODS = {
    "FAM-EM": {"sampler": "fam", "n_iter": 40},
    "hybrid Gibbs": {"sampler": "gibbs", "n_iter": 100, "n_steps": 1},
    "MALA": {"sampler": "mala", "n_iter": 100, "n_steps": 10},
    "adaptive MALA": {"sampler": "adaptive-mala", "n_iter": 100, "n_steps": 10},
    "AMALA as published": {"sampler": "amala-published", "n_iter": 150, "n_steps": 1},
    "preconditioned MALA": {"sampler": amala.AMALA(anisotropy=0), "n_iter": 100, "n_steps": 3},
    "AMALA": {"sampler": "amala", "n_iter": 100, "n_steps": 3},
}
NOISE = {False: "clean", True: "noisy"}


def twenty(digit: int, noisy: bool) -> np.ndarray:
    images, classes = digits("train", noisy, per_class=20)
    return images[classes == digit]


def error(classifier: amala.AtlasClassifier, noisy: bool) -> str:
    return f"{100 - 100 * classifier.score(*digits('test', noisy)):.1f}"


def gaussian() -> None:
    rng = np.random.default_rng(0)
    axes, variances = np.linalg.qr(rng.normal(size=(10, 10)))[0], np.linspace(1, 10, 10)
    precision, start = axes / variances @ axes.T, rng.normal(size=(16, 10)) * variances**0.5 @ axes.T

    def run(sampler):
        def density(x):
            return -0.5 * (x @ precision * x).sum(axis=1), -x @ precision

        options = {"vectorized": True, "random_state": 0, "n_warmup": 0 if sampler.step_size else None}
        return amala.sample(density, start, 2000, sampler=sampler, **options)

    steps = np.geomspace(0.1, 3.2, 11).tolist()
    grids = {
        "MALA, best step": [amala.MALA(step_size=step) for step in steps],
        "AMALA with w = 1, best step and epsilon": [
            amala.AMALA.published(step_size=step, regularization=epsilon) for step in steps for epsilon in (1, 2, 4)
        ],
        "AMALA as published": [amala.AMALA.published()],
        "default AMALA": [amala.AMALA()],
    }
    best = {name: max(map(run, grid), key=lambda one: one.mean_squared_jump.mean()) for name, grid in grids.items()}
    rows = ((name, one.acceptance.mean(), one.mean_squared_jump.mean()) for name, one in best.items())
    print_table(("sampler", "acceptance", "mean squared jump"), rows)
    figure, [[panel]] = pictures.grid(1, 1, (7, 3))
    for name, one in best.items():
        panel.plot(np.nanmean(one.autocorrelation(max_lag=40), axis=(0, 2)), label=name)
    panel.set(xlabel="lag", ylabel="autocorrelation")
    panel.legend(frameon=False)
    pictures.save(figure, "gaussian")


def methods() -> None:
    templates: dict[str, dict] = {"methods": {}, "dimensions": {}}

    def row(picture: str, name: str, noisy: bool, count: int) -> tuple:
        classifier = amala.AtlasClassifier(**PLAIN, **METHODS[name], control_points=count)
        classifier.fit(*digits("train", noisy, 20))
        templates[picture][f"{name}, {NOISE[noisy]}, {2 * count**2} coordinates"] = np.hstack(classifier.templates_)
        errors = error(classifier, False), error(classifier, True) if noisy else ""
        steps = METHODS[name]["n_iter"] * METHODS[name].get("n_steps", 1)
        return name, NOISE[noisy], 2 * count**2, steps, *errors

    cases = [("methods", name, noisy, 6) for name in METHODS for noisy in NOISE]
    cases += [
        ("dimensions", name, True, count) for count in (8, 10) for name in ("MALA", "preconditioned MALA", "AMALA")
    ]
    header = ("method", "trained", "coordinates", "steps", "error on clean, %", "on noisy, %")
    print_table(header, itertools.starmap(row, cases))
    for name, panels in templates.items():
        pictures.strips(name, panels, 2)


def defaults() -> None:
    def row(noisy: bool, count: int) -> tuple:
        classifier = amala.AtlasClassifier(random_state=0, control_points=count).fit(*digits("train", noisy, 20))
        images, classes = digits("test", noisy)
        found = classifier.predict_proba(images)
        own = f"{100 * np.mean(found.argmax(axis=1) != classes):.1f}"
        errors = (error(classifier, False), own) if noisy else (own, "")
        return NOISE[noisy], 2 * count**2, *errors, log_loss(classes, found), f"{100 * found.max(axis=1).mean():.1f}"

    cases = [(False, 6), (True, 6), (True, 8), (True, 10)]
    header = "trained", "coordinates", "error on clean, %", "on noisy, %", "log loss, as trained", "sureness, %"
    print_table(header, itertools.starmap(row, cases))


def samples() -> None:
    drawn, (figure, [panels]) = {}, pictures.grid(1, 2, (10, 3))
    for panel, noisy in zip(panels, NOISE, strict=True):
        atlases = [amala.Atlas(**PLAIN, n_iter=100).fit(twenty(digit, noisy)) for digit in range(10)]
        rows = [
            np.hstack([atlas.template_, *atlas.sample(10, paired=True, random_state=k)])
            for k, atlas in enumerate(atlases)
        ]
        drawn[f"{NOISE[noisy]}: the template, then pairs at +z and -z"] = np.vstack(rows)
        for digit, atlas in enumerate(atlases):
            panel.plot(atlas.history_["noise_variance"], label=str(digit), linewidth=1)
        panel.set(title=NOISE[noisy], xlabel="iteration", ylabel="noise variance")
    panels[0].legend(ncols=5, frameon=False)
    pictures.strips("samples", drawn, 2)
    pictures.save(figure, "noise")


def limit(n_runs: int = 200) -> None:
    """The noise estimate on the noisy digit 2, over runs that differ only in their random numbers.

    By the central limit theorem it is Gaussian about one limit, with an SD that falls as the root of the last gain.
    """
    images, rows = twenty(2, True), []
    options = MODEL | {"covariance_weight": 4 * 36 + 1, "metric": "shared"}  # the theorem's a_g: 4 k_g + 1
    for n_iter in (60, 240):
        fits = (amala.Atlas(**options, n_iter=n_iter, random_state=k).fit(images) for k in range(n_runs))
        estimates, converged = np.transpose([(atlas.noise_variance_, atlas.converged_) for atlas in fits])
        mean, sd, shape = estimates.mean(), estimates.std(), (stats.skew(estimates), stats.shapiro(estimates).pvalue)
        rows.append((n_iter, f"{converged.mean():.0%}", f"{mean:.4f}", sd, sd / (n_iter / 2) ** -0.3, *shape))
    print_table(("iterations", "converged", "mean", "SD", "over the gain's root", "skewness", "Shapiro-Wilk p"), rows)
    (figure, [[panel]]), points = pictures.grid(1, 1, (6, 3)), np.linspace(estimates.min(), estimates.max())
    panel.hist(estimates, 20, density=True, color="0.7")
    panel.plot(points, stats.norm.pdf(points, estimates.mean(), estimates.std()))
    panel.set(xlabel="noise variance", yticks=[])
    pictures.save(figure, "limit")


def run_race(
    entrants: dict[str, dict], counts: tuple[int, ...], noise: float = 0.0, n_images: int = 20, **model: int
) -> tuple[dict, dict, float]:
    """On digits drawn from each of four atlases, so that the true template is known. `noise` is added to theirs.

    Gives each entrant's least error, its time to an error that all can reach, and that error.
    """
    sources = [amala.Atlas(**PLAIN, **model).fit(twenty(digit, False)) for digit in (2, 3, 5, 8)]
    populations = np.array([source.sample(n_images, noise=True, paired=True) for source in sources])
    populations += noise * np.random.default_rng(0).standard_normal(populations.shape, np.float32)

    def attempt(options: dict, n_iter: int) -> tuple[float, float]:
        atlases = [amala.Atlas(**PLAIN | model | options | {"n_iter": n_iter, "n_jobs": 1}) for _ in sources]
        seconds = sum(timed(atlas.fit, images)[1] for atlas, images in zip(atlases, populations, strict=True))
        errors = [np.std(atlas.template_ - source.template_) for atlas, source in zip(atlases, sources, strict=True)]
        return seconds / len(sources), float(np.mean(errors))

    runs = {name: [attempt(options, count) for count in counts] for name, options in entrants.items()}
    least = {name: min(gap for _, gap in results) for name, results in runs.items()}
    goal = 1.05 * max(least.values())
    return least, {name: min(time for time, gap in results if gap <= goal) for name, results in runs.items()}, goal


def race() -> None:
    entrants = {name: METHODS[name] for name in ("hybrid Gibbs", "FAM-EM", "AMALA")}
    entrants["AMALA after the ascent"] = entrants["AMALA"] | {"coarse_to_fine": True}
    entrants["AMALA, 10 steps an iteration"] = entrants["AMALA"] | {"n_steps": 10}
    least, times, goal = run_race(entrants, (5, 7, 10, 14, 20, 28, 40, 56, 80, 113))
    rows = ((name, least[name], seconds, seconds / times["AMALA"]) for name, seconds in times.items())
    print_table(("method", "least error", f"seconds to an error of {goal:.3f}", "over AMALA's"), rows)


def regimes() -> None:
    """The race against FAM-EM, with more images, more noise and more coordinates."""

    def row(n_images: int, noise: float, count: int) -> tuple:
        entrants = {"FAM-EM": METHODS["FAM-EM"], "AMALA": METHODS["AMALA"] | {"n_steps": 10}}
        least, times, _ = run_race(entrants, (2, 4, 8, 16, 32), noise, n_images, control_points=count)
        return n_images, noise, 2 * count**2, *least.values(), times["FAM-EM"] / times["AMALA"]

    header = "images", "added noise SD", "coordinates", "least error, FAM-EM", "AMALA", "FAM-EM's time over AMALA's"
    print_table(
        header, itertools.starmap(row, [*itertools.product((20, 300), (0, 1, 2), [6]), (20, 1, 12), (300, 1, 12)])
    )


def callosum() -> None:
    """After the usual ascent: from the plain mean, one sweep of Gibbs takes as long as a whole default fit."""
    train, test = (data_folder() / "callosum" / split for split in ("train", "test"))
    truths = [one.data for one in reference_labels("callosum", "test")]
    rows, panels = [], {}
    for name in ("FAM-EM", "hybrid Gibbs", "AMALA"):
        atlas = amala.Atlas(**METHODS[name] | {"n_iter": None}, random_state=0, deformation="small")
        seconds = timed(atlas.fit, train / "images", labels=train / "labels")[1]
        pairs = zip(truths, atlas.register(test / "images"), strict=True)
        rows.append((name, seconds, float(np.mean([list(dice(truth, one.labels).values()) for truth, one in pairs]))))
        panels |= {"mean after affine alignment": atlas.mean_, name: atlas.template_}
    print_table(("method", "fit, s", "Dice"), rows)
    pictures.strips("callosum", panels, 4, np.percentile(atlas.template_, [0.2, 99.8]), 13)


def dendrites() -> None:
    atlases = {count: amala.Atlas(random_state=0, control_points=6).fit(spines(count)) for count in (30, 50)}
    volumes = {f"template of {count}": atlas.template_ for count, atlas in atlases.items()}
    volumes |= {f"sample {number}": image for number, image in enumerate(atlases[50].sample(14))}
    pictures.surfaces("spines", volumes, 8)


if __name__ == "__main__":
    run_parts(__doc__, gaussian, methods, defaults, samples, limit, race, regimes, callosum, dendrites)
