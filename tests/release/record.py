"""Records what later versions must keep: `python tests/release/record.py`.

It adds to surface.txt, and writes the stored files of the current format version unless they exist.
"""

import argparse
import dataclasses
import inspect
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np

import amala
from amala.cli import make_parser

HERE = Path(__file__).parent
OPTIONS = {"random_state": 0, "control_points": 3, "n_iter": 10}
# scikit-learn's own, and the hooks by which amala drives a sampler.
NOT_OURS = ("advance", "uses_metric", "get_metadata_routing", "set_fit_request", "set_predict_request")
NOT_OURS += ("set_score_request",)


def calls(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        how = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"argument {place}"
        yield f"{name}: {how} {parameter.name}"
        if parameter.default is not parameter.empty:
            yield f"{name}: optional {parameter.name}"


def python_surface():
    for name in amala.__all__:
        yield name
        public = getattr(amala, name)
        if name not in ("InputError", "LatentModel", "Registration", "PrincipalModes", "SampleResult"):
            yield from calls(name, public)
        if dataclasses.is_dataclass(public):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(public))
        if inspect.isclass(public) and name != "InputError":
            for member, value in inspect.getmembers(public):
                if not member.startswith("_") and member not in NOT_OURS:
                    yield f"{name}.{member}"
                    yield from calls(f"{name}.{member}", value) if callable(value) else ()


def fitted_surface():
    def line(x, a):
        return a * x

    x, folder = np.tile([1.0, 2, 3], 4), HERE / "version1"
    mixed = amala.MixedEffects(line, {"a": 1.0}, n_iter=20, random_state=0).fit(
        x, x + np.sin(range(12)), np.arange(12) // 3
    )
    models = [amala.load(folder / f"{kind}.npz") for kind in ("atlas", "mixture", "classifier")]
    for model in (*models, mixed, models[0].register(models[0].sample(1))[0]):
        yield from (f"{type(model).__name__}.{name}" for name in vars(model) if not name.startswith("_"))


def command_surface():
    [commands] = (action for action in make_parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.metavar]:
                yield f"amala {name} {flag}"
                yield from (f"amala {name} {flag} {choice}" for choice in action.choices or ())


def surface():
    return {*python_surface(), *fitted_surface(), *command_surface()}


def stop_after(count):
    from amala.estimators.monitoring import with_progress_bar

    def steps(*arguments):
        yield from (step for step, _ in zip(with_progress_bar(*arguments), range(count), strict=False))
        raise KeyboardInterrupt

    return mock.patch("amala.estimators.driver.with_progress_bar", steps)


def store(folder):
    from simulated import two_kinds

    images, kinds = two_kinds(4)
    labels = (images > 0.5).astype(np.uint8)
    atlas = amala.Atlas(**OPTIONS, align="affine", normalize=True).fit(images[:4], labels=labels[:4])
    mixture = amala.AtlasMixture(**OPTIONS, deformation="small").fit(images)
    classifier = amala.AtlasClassifier(**OPTIONS).fit(images, np.array(["a", "b"])[kinds])
    folder.mkdir()
    for kind, model in {"atlas": atlas, "mixture": mixture, "classifier": classifier}.items():
        model.save(folder / f"{kind}.npz")
    with stop_after(8), suppress(KeyboardInterrupt):
        amala.Atlas(**OPTIONS).fit(images[:4], checkpoint=folder / "checkpoint.zip")
    z = atlas.transform(images[:4])
    np.savez_compressed(
        folder / "expected.npz",
        images=images,
        template=atlas.template_,
        covariance=atlas.covariance_,
        label_map=atlas.label_map_,
        z=z,
        deformed=atlas.inverse_transform(z),
        mixture_templates=mixture.templates_,
        components=mixture.labels_,
        classifier_templates=classifier.templates_,
        resumed=amala.Atlas(**OPTIONS).fit(images[:4]).template_,
    )


if __name__ == "__main__":
    import sys

    from amala.estimators.saving import FORMAT_VERSION

    sys.path.insert(0, str(HERE.parent))
    if not (stored := HERE / f"version{FORMAT_VERSION}").exists():
        store(stored)
    listing = HERE / "surface.txt"
    known = listing.read_text().splitlines() if listing.exists() else []
    listing.write_text("\n".join(sorted({*known, *surface()})) + "\n")
