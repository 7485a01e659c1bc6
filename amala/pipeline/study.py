"""A study of shape: what is checked before the images are read, and the tests on what was measured."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from amala._arrays import Arrays
from amala._checks import check_count
from amala._errors import InputError
from amala._feedback import progress_bar, some_of
from amala.execution.backends import run_each
from amala.execution.dask.connection import Cluster
from amala.execution.memory import memory_refusal, room
from amala.imaging.alignment.extent import solid_object
from amala.imaging.alignment.frame import FOREIGN
from amala.io.inputs.conventions import participant_of
from amala.io.inputs.covariates import Covariates, Table, read_covariates
from amala.io.inputs.findings import counted
from amala.io.inputs.listing import ImageLike
from amala.io.inputs.sources import Source, read_label_map
from amala.models.regression.design import INTERCEPT, Design, Formula
from amala.models.regression.permutation import PIECE_VALUES, PermutationTest, Tests, joined
from amala.pipeline.fitted import FittedTemplate
from amala.pipeline.measures import Measures
from amala.pipeline.options import AtlasOptions
from amala.pipeline.quality import announce_flags, announce_foreign
from amala.pipeline.verdict import judge_shortening

LEVEL = 0.05  # of what is counted and outlined; the p-values themselves are all kept
FEWEST_PERMUTATIONS, MOST_PERMUTATIONS = 99, 10**6
FEWEST_SPARE = 3  # subjects beyond the coefficients: fewer than five subjects have too few orders to reach LEVEL
LEAST_SHOWN = 0.99  # of a label, by every subject: a cut region would pass for a small one


class Findings(NamedTuple):
    design: Design  # of the subjects that are used
    test: PermutationTest
    used: np.ndarray  # for each subject
    tested: np.ndarray  # on the template's grid
    voxels: Tests
    regions: Arrays  # a tidy table
    notes: list[str]  # on all that was left out

    @property
    def terms(self) -> list[str]:
        return [self.design.names[at] for at in self.test.tested]


@dataclass(frozen=True)
class Study:
    formula: Formula
    covariates: Covariates
    terms: Sequence[str] | None  # to test; by default all
    region: np.ndarray
    n_permutations: int
    seed: int

    @classmethod
    def plan(
        cls,
        fitted: FittedTemplate,
        sources: Sequence[Source],
        table: Table,
        formula: str,
        terms: str | Sequence[str] | None,
        region: "ImageLike | None",
        n_permutations: int,
        seed: int,
    ) -> "Study":
        """Refuse all that can be refused before an image is registered."""
        limit = MOST_PERMUTATIONS, "5,000 will do"
        check_count("n_permutations (--permutations)", n_permutations, minimum=FEWEST_PERMUTATIONS, limit=limit)
        if terms is not None and not isinstance(terms, str | list | tuple):
            raise InputError(f"test must be a term of the formula or a list of them, not {type(terms).__name__}")
        parsed, terms = Formula(formula), [terms] if isinstance(terms, str) else terms
        covariates = read_covariates(table, sources, parsed.variables, parsed.classes)
        _require_one_image_each(covariates, sources)
        study = cls(parsed, covariates, terms, _region(fitted, region), int(n_permutations), seed)
        design, test = study.model(np.ones(len(sources), bool))
        _require_unused(fitted, [design.terms[at] for at in test.tested])
        _require_room(study, len(sources), len(test.tested))
        return study

    def model(self, used: np.ndarray) -> tuple[Design, PermutationTest]:
        own, origin = self.covariates.of(used), self.covariates.origin
        design = self.formula.design(own.columns, own.levels, origin, FEWEST_SPARE)
        if design.columns[0] != INTERCEPT:
            raise InputError(f"formula {self.formula.text!r}: a test by permutation needs the intercept; leave it in")
        spellings = [set(each) for each in zip(design.terms, design.columns, design.names, strict=True)][1:]
        asked = design.terms[1:] if self.terms is None else list(map(str, self.terms))
        if unknown := [term for term in asked or [""] if not any(term in each for each in spellings)]:
            known = ", ".join(dict.fromkeys(design.terms[1:]))
            raise InputError(f"test (--test): {unknown[0]!r} is no term of the formula, which has {known}")
        tested = [at for at, each in enumerate(spellings, start=1) if each.intersection(asked)]
        return design, PermutationTest(design.matrix, tested, self.n_permutations, self.seed)

    def run(self, measures: Measures, options: AtlasOptions, client: Cluster = None) -> Findings:
        names, flags = measures.table["name"], measures.table["flag"]
        used, notes = flags == "", announce_flags(names.tolist(), flags.tolist(), ", and left them out of the tests")
        try:
            design, test = self.model(used)
        except InputError as error:
            raise InputError(" ".join([*" ".join(notes).splitlines(), f"Without them, {error}"])) from error
        if design.columns != (planned := self.model(np.ones_like(used))[0].columns):
            lost = some_of(column for column in planned if column not in design.columns)
            notes.append(f"A whole class was flagged, so the design has lost {lost}, and may have another reference.")
        notes += judge_shortening(measures.table["shortening"][used].tolist())
        n_foreign = sum(FOREIGN in pose for pose in measures.table["pose"][used])
        notes += announce_foreign(
            n_foreign, int(used.sum()), "a term that goes with the contrast may show a false effect"
        )
        rows = np.flatnonzero(used)
        is_complete, note = _complete_voxels(measures, rows)
        places, tested = np.flatnonzero(is_complete), np.zeros_like(self.region)
        tested[self.region] = is_complete
        voxels = joined(_test_voxels(measures, rows, places, test, options, client))
        regions, remarks = _test_regions(measures, rows, test, [design.names[at] for at in test.tested])
        return Findings(design, test, used, tested, voxels, regions, notes + note + remarks)


def _require_one_image_each(covariates: Covariates, sources: Sequence[Source]) -> None:
    first: dict[str, Source] = {}
    for source, place in zip(sources, covariates.places, strict=True):
        for whose in filter(None, (participant_of(source.image), place)):
            if (other := first.setdefault(whose, source)) is not source:
                cause = f"{other.name} and {source.name} are of one subject ({whose})"
                raise InputError(f"{covariates.origin}: {cause}, but the tests need independent images; give one each")


def _require_unused(fitted: FittedTemplate, terms: list[str]) -> None:
    """A prior that has learnt an effect from these subjects would find it in them again."""
    if fitted.regression is None:
        return
    used, text = set(map(str.casefold, fitted.regression.predictors.values)), fitted.regression.predictors.text
    for term in terms:
        if any(name.casefold() in used for name in Formula(term).variables):
            way_out = "fit an atlas without it, or test only other terms (--test)"
            cause = f"the atlas was fitted with the formula {text!r}, so its prior already used it"
            raise InputError(f"{term} cannot be tested: {cause}; {way_out}")


def _region(fitted: FittedTemplate, given: "ImageLike | None") -> np.ndarray:
    grid = fitted.frame.grid
    if given is None:
        found = solid_object(fitted.leading_template, fitted.frame.preparation)
        return np.ones(grid.shape, bool) if found is None else found
    image = read_label_map(given)
    if not (image.grid.matches(grid) if image.kind == "scan" else image.grid.shape == grid.shape):
        raise InputError(f"{image.name}: does not lie on the template's grid, as a region must")
    if not image.data.any():
        raise InputError(f"{image.name}: is zero everywhere, so the region is empty")
    return np.asarray(image.data != 0)


def _require_room(study: Study, n_subjects: int, n_terms: int) -> None:
    n_voxels = int(np.count_nonzero(study.region))
    piece = 32 * min(PIECE_VALUES, n_subjects * n_voxels)
    results = n_terms * (12 * study.region.size + 40 * n_voxels + 32 * study.n_permutations)
    if (needed := 4 * n_subjects * n_voxels + piece + results) > (available := room()):
        what = f"testing {n_voxels:,} voxels of {n_subjects:,} subjects"
        raise memory_refusal(what, needed, available, "give a smaller region (--region), or use a coarser atlas")


def _complete_voxels(measures: Measures, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Those that every subject shows. A test on some of them would need permutations of its own."""
    n_voxels = measures.log_jacobians.shape[1]
    is_complete, lacks = np.ones(n_voxels, bool), {}
    for row in rows:
        is_complete &= (is_known := np.isfinite(measures.log_jacobians[row]))
        lacks[measures.table["name"][row]] = n_voxels - np.count_nonzero(is_known)
    worst = sorted((name for name in lacks if lacks[name]), key=lambda name: -lacks[name])
    whose = some_of(f"{name} lacks {lacks[name]:,}" for name in worst)
    if not is_complete.any():
        raise InputError(f"none of the region's {n_voxels:,} voxels is shown by every subject: {whose}")
    count = f"{np.count_nonzero(~is_complete):,} of {n_voxels:,} voxels"
    return is_complete, [f"Did not test {count}, where a subject is unobserved or folds: {whose}."] * bool(worst)


def _test_voxels(
    measures: Measures,
    rows: np.ndarray,
    places: np.ndarray,
    test: PermutationTest,
    options: AtlasOptions,
    client: Cluster,
) -> Iterator[Tests]:
    pieces = test.pieces(len(places))
    values = (measures.log_jacobians[np.ix_(rows, places[piece])] for piece in pieces)
    with progress_bar(options.progress, len(pieces), "permuting") as bar:
        for piece in run_each(test, values, options.n_jobs, client):
            yield piece
            bar.update()


def _test_regions(
    measures: Measures, rows: np.ndarray, test: PermutationTest, terms: list[str]
) -> tuple[Arrays, list[str]]:
    """On the logarithms of the volumes, so that an effect means what it does at a voxel."""
    from scipy.special import stdtr

    labels, volumes = measures.labels, measures.volumes[rows]
    is_whole = ((volumes > 0) & (measures.shown[rows] >= LEAST_SHOWN)).all(axis=0)
    effect, t, corrected = np.full((3, len(terms), len(labels)), np.nan)
    if is_whole.any():
        values = np.log(volumes[:, is_whole])
        found = joined(test(values[:, piece]) for piece in test.pieces(values.shape[1]))
        effect[:, is_whole], t[:, is_whole], corrected[:, is_whole] = found.effect, found.t, found.corrected_p()
    table = {"term": np.repeat(terms, len(labels)), "label": np.tile(labels, len(terms))}
    numbers = {"effect": effect, "t": t, "p": 2 * stdtr(test.degrees_of_freedom, -np.abs(t)), "p_corrected": corrected}
    cut = labels[~is_whole].tolist()
    note = f"Did not test {counted(len(cut), 'label')} that a subject lacks or shows in part: {some_of(cut, 10)}."
    return table | {name: column.ravel() for name, column in numbers.items()}, [note] * bool(cut)
