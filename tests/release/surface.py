"""The public surface as lines of text: names, signatures, defaults, attributes, columns, flags and files."""

import argparse
import dataclasses
import inspect
import tempfile
from pathlib import Path

import numpy as np
from release.cases import fit_latent_models

import amala
from amala.cli import main, make_parser

STORED = Path(__file__).parent / "version1"
# scikit-learn's own, and the hooks by which amala drives a sampler.
NOT_OURS = ("advance", "uses_metric", "get_metadata_routing", "set_fit_request", "set_predict_request")
NOT_OURS += ("set_score_request",)


def calls(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        how = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"argument {place}"
        yield f"{name}: {how} {parameter.name}"
        if parameter.default is not parameter.empty:
            yield f"{name}: optional {parameter.name}"
            if isinstance(parameter.default, str | float | int | None):
                yield f"{name}: default {parameter.name}={parameter.default!r}"


def python_surface():
    for name in amala.__all__:
        yield name
        public = getattr(amala, name)
        if name not in ("InputError", "LatentModel", "Registration", "PrincipalModes", "SampleResult", "Morphometry"):
            yield from calls(name, public)
        if dataclasses.is_dataclass(public):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(public))
        if inspect.isclass(public) and name != "InputError":
            for member, value in inspect.getmembers(public):
                if not member.startswith("_") and member not in NOT_OURS:
                    yield f"{name}.{member}"
                    yield from calls(f"{name}.{member}", value) if callable(value) else ()
    yield from (f"InputError is a {base.__name__}" for base in amala.InputError.__mro__[1:-1])


def fitted_surface():
    images = np.load(STORED / "expected.npz")["images"]
    options = {"random_state": 0, "control_points": 3, "n_iter": 6}
    atlas = amala.Atlas(**options).fit(images[:4])
    mixture = amala.AtlasMixture(**options).fit(images)
    classifier = amala.AtlasClassifier(**options).fit(images, np.arange(8) // 4)
    for model in (atlas, mixture, classifier, *fit_latent_models().values(), atlas.register(images[:1])[0]):
        for name, value in vars(model).items():
            if not name.startswith("_"):
                yield f"{type(model).__name__}.{name}"
                if name in ("subjects_", "history_") and isinstance(value, dict):
                    yield from (f"{type(model).__name__}.{name}[{key!r}]" for key in value)


def flag_surface():
    [commands] = (action for action in make_parser()._actions if isinstance(action, argparse._SubParsersAction))
    yield from (f"amala {flag}" for action in make_parser()._actions for flag in action.option_strings)
    for name, parser in commands.choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.metavar]:
                yield f"amala {name} {flag}"
                yield from (f"amala {name} {flag} {choice}" for choice in action.choices or ())
                if action.default is not argparse.SUPPRESS:
                    yield f"amala {name} {flag}: default {action.default!r}, values {action.nargs!r}"


def file_surface():
    """What each command writes, with the columns of its tables."""
    from simulated import save_scans

    images = np.load(STORED / "expected.npz")["images"]
    with tempfile.TemporaryDirectory() as random_name:
        scratch = Path(random_name, "study")  # the folder that holds the images may name a subject
        save_scans(Path(scratch, "images"), images)
        save_scans(Path(scratch, "labels"), (images > 0.5).astype(int))
        save_scans(Path(scratch, "classes"), images, names=[f"{'ab'[row // 4]}/s{row}.nii" for row in range(8)])
        Path(scratch, "classify").mkdir()
        Path(scratch, "t.csv").write_text("name,age\n" + "".join(f"s{row},{row}\n" for row in range(8)))
        quick, carried = "--control-points 3 --n-iter 6", "--carry @images --carry-labels @labels"
        commands = {
            "fit": f"fit @images --labels @labels {quick} -o @fit",
            "mixture": f"fit @images --labels @labels --components 2 {quick} -o @mixture",
            "register": f"register @fit @images/s0.nii.gz --draws 20 {carried} -o @register",
            "study": f"fit @images --covariates @t.csv --formula age {quick} -o @study",
            "deviations": "register @study @images/s0.nii.gz --covariates @t.csv -o @deviations",
            "template": "template @study --at age=3 -o @template",
            "morphometry": "morphometry @fit @images --covariates @t.csv --formula age -o @morphometry",
            "sample": "sample @fit -n 1 -o @sample",
            "classify": f"classify @classes @images {quick} -o @classify/classes.csv",
        }
        for name, command in commands.items():
            assert main([word.replace("@", f"{scratch}/") for word in command.split()]) == 0
            for path in Path(scratch, name).glob("[!.]*"):
                yield f"{name} writes {path.name}"
                if path.suffix == ".csv":
                    columns = path.read_text().splitlines()[0].split(",")
                    yield from (f"{name} writes {path.name}: {column}" for column in columns)


def surface():
    return {*python_surface(), *fitted_surface(), *flag_surface(), *file_surface()}
