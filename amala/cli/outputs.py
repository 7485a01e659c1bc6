"""The files that the commands write, and expressions that match their names."""

import copy
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from amala._arrays import Arrays
from amala._checks import seed_from
from amala._digits import shortened
from amala._errors import InputError
from amala.cli import derivatives
from amala.estimators.atlas import Atlas
from amala.estimators.base import fit_of, new_sources
from amala.estimators.mixture import AtlasMixture
from amala.estimators.registering import table_of
from amala.estimators.registration import Registration
from amala.estimators.saving import IMAGES
from amala.io import export
from amala.io.derivatives import Derivative
from amala.io.inputs.entries import Entry
from amala.io.inputs.listing import Images
from amala.io.inputs.sources import Source, channels_in, find_partners
from amala.io.points.files import write_points
from amala.io.storage import Metadata, PathLike, rows_of, rows_without, write_csv
from amala.io.workspace import Results
from amala.pipeline.formats import FILE_NAME, write_model
from amala.pipeline.provenance import record
from amala.report.content import atlases_of

if TYPE_CHECKING:
    from amala.estimators.classifier import AtlasClassifier

IMAGE_FILE = r"\.(nii\.gz|tif|png)"
_POINTS = r"\.(csv|mrk\.json)"
FIT_FILES = rf"atlas\.npz|subjects\.csv|report\.html|template(_\d+)?(_labels|_variability)?{IMAGE_FILE}"
FIT_FILES += rf"|template(_\d+)?_landmarks{_POINTS}"
SAMPLE_FILES = rf"sample_\d+(_labels)?{IMAGE_FILE}"
_REGISTERED = "|".join([*IMAGES, "carried", "carried_labels"])
_BATCH_VOXELS = 1 << 22


def write_fit(
    model: Atlas | AtlasMixture, sources: Sequence[Source], folder: Path, layout: Derivative | None, run: Metadata
) -> None:
    """The table comes last, so that it tells of a finished folder."""
    write_model(folder / FILE_NAME, model._fit, model, inputs=model._digest)
    (folder / "subjects.csv").unlink(missing_ok=True)
    if layout:
        written = derivatives.write_templates(model, sources, layout, folder)
        run = run | {"templates": [path.relative_to(folder).as_posix() for path in written]}
    else:
        _write_templates(model, folder)
    record(folder, run)
    write_csv(folder / "subjects.csv", rows_of({name: x for name, x in model.subjects_.items() if name != "index"}))


def _write_templates(model: Atlas | AtlasMixture, folder: Path) -> None:
    for number, atlas in enumerate(atlases_of(model)):
        stem, frame = "template" if atlas is model else f"template_{number}", fit_of(atlas).fitted.frame
        export.write_image(folder / stem, atlas.template_, frame.grid, frame.kind, preview=True)
        export.write_image(folder / f"{stem}_variability", atlas.variability_, frame.grid, frame.kind)
        if atlas.label_map_ is not None:
            export.write_labels(folder / f"{stem}_labels", atlas.label_map_, frame.grid, frame.kind)
        if marks := fit_of(atlas).fitted.landmarks:
            write_points(folder / f"{stem}_landmarks", marks, fit_of(atlas).fitted.view)


def write_samples(model: Atlas | AtlasMixture, n_samples: int, folder: Path, **options: Any) -> None:
    atlases = atlases_of(model)
    frame, rng = fit_of(atlases[0]).fitted.frame, np.random.default_rng(seed_from(model.random_state))
    has_labels = all(atlas.label_map_ is not None for atlas in atlases)
    size = 2 * max(_BATCH_VOXELS // atlases[0].template_.size, 1)  # even, so that no pair is parted
    for first in range(0, n_samples, size):
        drawn = model.sample(min(size, n_samples - first), return_labels=has_labels, random_state=rng, **options)
        for row, image in enumerate(drawn[0] if has_labels else drawn):
            stem = f"sample_{first + row:04d}"
            export.write_image(folder / stem, image, frame.grid, frame.kind, preview=True)
            if has_labels:
                export.write_labels(folder / f"{stem}_labels", drawn[1][row], frame.grid, frame.kind)


def write_predictions(classifier: "AtlasClassifier", inputs: Images, path: PathLike) -> None:
    sources = new_sources(classifier, inputs)
    probabilities, classes = classifier.predict_proba(inputs), classifier.classes_
    table = {
        "name": [source.name for source in sources],
        "file": [source.origin for source in sources],
        "class": classes[probabilities.argmax(axis=1)],
        **{f"probability_{name}": column for name, column in zip(classes, probabilities.T, strict=True)},
    }
    write_csv(path, rows_of(table))


def registration_files(model: Atlas | AtlasMixture, sources: Sequence[Source], layout: Derivative | None) -> Results:
    if layout:
        stems = layout.subject_files(sources, derivatives.cohorts_of(model))
        return lambda name: (found := re.fullmatch(rf"([^.]+)({IMAGE_FILE}|{_POINTS})", name)) and found[1] in stems
    names = "|".join(re.escape(source.name) for source in sources)
    return rf"({names})_(({_REGISTERED}){IMAGE_FILE}|(landmarks|points|carried_points){_POINTS})"


class CarriedImage(NamedTuple):
    """Another image or label map of one of the subjects."""

    row: int
    entry: Entry
    is_labels: bool


def find_carried(
    sources: Sequence[Source], inputs: Images, images: str | None, labels: str | None
) -> list[CarriedImage]:
    """Paired with the subjects as labels are, and checked as far as the headers go."""
    extras, own = [], [source.image for source in sources]
    for given, noun in ((images, "carried image"), (labels, "label map")):
        for row, entry in enumerate(find_partners(own, inputs, given, noun, sources[0].channel)):
            if entry is not None:
                grid, is_labels = sources[row].header()[0], noun == "label map"
                channel = None if is_labels else channels_in(entry, grid.shape, False)[0]
                if Source(entry.stem, entry, channel=channel).check().ndim != grid.ndim:
                    raise InputError(f"{entry.origin}: has another dimension than {sources[row].origin}")
                extras.append(CarriedImage(row, entry, is_labels))
    return extras


def write_carried(registrations: Sequence[Registration], extras: Sequence[CarriedImage], folder: Path) -> None:
    for row, entry, is_labels in extras:
        registration = copy.copy(registrations[row])  # so that the fields it computes are not kept
        carried, stem = registration.to_template(entry, labels=is_labels), f"{registration.name}_carried"
        place = registration._fitted.frame.grid, registration._subject.source.header()[1]
        if is_labels:
            export.write_labels(folder / f"{stem}_labels", carried, *place)
        else:
            export.write_image(folder / stem, shortened(np.nan_to_num(carried)), *place)


def write_tables(registrations: Sequence[Registration], folder: Path) -> Arrays:
    """registrations.csv and volumes.csv. The rows of earlier subjects stay, and end the table that is returned."""
    names, table, volumes = {one.name for one in registrations}, table_of(registrations), []
    for one in registrations:
        has_draws, errors = len(one._matched.draws) > 0, one._errors
        intervals = one.volume_intervals() if has_draws or errors.is_calibrated.any() else {}
        is_calibrated = one._by_label(errors.is_calibrated.tolist())
        for label, volume in one.volumes.items():
            ends = zip(("low_90", "high_90"), intervals.get(label, ()), strict=False)
            row = {name: end if np.isfinite(end) else "" for name, end in ends}
            row["calibrated"] = is_calibrated[label] and volume > 0 and one._is_like_training
            volumes.append({"name": one.name, "label": label, "volume": volume, **row})
    if volumes or (folder / "volumes.csv").exists():
        write_csv(folder / "volumes.csv", [*rows_without(folder / "volumes.csv", names), *volumes])
    earlier = rows_without(folder / "registrations.csv", names)
    write_csv(folder / "registrations.csv", [*earlier, *rows_of(table)])
    return {name: np.append(x, _column([row.get(name) or "" for row in earlier], x.dtype)) for name, x in table.items()}


def _column(cells: list[str], like: np.dtype) -> np.ndarray:
    if like.kind == "U":
        return np.array(cells, dtype=str)
    numbers = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        with suppress(ValueError):  # it is blank, or was edited
            numbers[row] = float(cell)
    return numbers
