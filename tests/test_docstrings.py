"""Every public callable documents its parameters and its result, and the examples run."""

import doctest
import inspect

import pytest
from numpydoc.docscrape import NumpyDocString
from release.surface import NOT_OURS

import amala

MADE_BY_AMALA = ("InputError", "LatentModel", "Registration", "PrincipalModes", "SampleResult", "Morphometry")
WITH_EXAMPLES = ("Atlas", "AtlasMixture", "AtlasClassifier", "SAEM", "MixedEffects", "sample", "check_gradient")


def callables():
    for name in amala.__all__:
        yield name, (public := getattr(amala, name))
        for member, value in inspect.getmembers(public, inspect.isroutine) if inspect.isclass(public) else ():
            is_ours = str(getattr(value, "__module__", "")).startswith("amala") and callable(value)
            if is_ours and not member.startswith("_") and member not in NOT_OURS:
                yield f"{name}.{member}", value


CALLABLES = dict(callables())


def documented(public):
    entries = NumpyDocString(inspect.getdoc(public))["Parameters"]
    return {name.strip(" *") for entry in entries for name in entry.name.split(",")}


@pytest.mark.parametrize("name", [name for name in CALLABLES if name not in MADE_BY_AMALA])
def test_the_parameters_are_those_of_the_signature(name):
    named, taken = documented(CALLABLES[name]), set(inspect.signature(CALLABLES[name]).parameters) - {"self"}
    if name in ("AtlasMixture", "AtlasClassifier"):
        named = named - {"options"} | documented(amala.Atlas) - {"formula"}
    assert named == taken


@pytest.mark.parametrize("name", [name for name, public in CALLABLES.items() if not inspect.isclass(public)])
def test_a_result_is_described(name):
    returns = inspect.signature(CALLABLES[name]).return_annotation is not None
    assert bool(NumpyDocString(inspect.getdoc(CALLABLES[name]))["Returns"]) == returns


@pytest.mark.parametrize("name", [*WITH_EXAMPLES[:5], *MADE_BY_AMALA[2:]])
def test_attributes_are_described(name):
    assert NumpyDocString(inspect.getdoc(CALLABLES[name]))["Attributes"]


@pytest.mark.filterwarnings("error", "ignore:Still changing.*The template has settled")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_runs(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(CALLABLES[name]), {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
