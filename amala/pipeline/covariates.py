"""Gives each subject its covariates, checked before any image is read."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from amala._arrays import Arrays
from amala._errors import InputError
from amala.io.inputs.covariates import Covariates, Table, read_covariates
from amala.io.inputs.sources import Source
from amala.models.regression.design import Formula
from amala.models.regression.predictors import Predictors


def for_fit(sources: Sequence[Source], table: Table, text: str | None) -> list[Source]:
    if table is None and (text is None or sources[0].covariates):
        return list(sources)
    if text is None:
        raise InputError('covariates need a formula (--formula), such as "age + sex", and an atlas of one template')
    if table is None:
        raise InputError(f"formula {text!r}: needs covariates (--covariates), a table with a row for each image")
    formula = Formula(text)
    found = read_covariates(table, sources, formula.variables, formula.classes)
    _ = Predictors(text, found.columns, found.origin).own_rows
    return _with(sources, found)


def for_new_images(sources: Sequence[Source], table: Table, predictors: Predictors) -> list[Source]:
    if len(sources) == 1 and hasattr(table, "keys") and not any(np.ndim(table[name]) for name in table.keys()):  # noqa: SIM118
        table = [dict(table) | {"name": sources[0].name}]  # one subject's values, as `template_at` takes them
    classes = [name for name, own in predictors.values.items() if own.dtype.kind != "f"]
    found = read_covariates(table, sources, predictors.formula.variables, classes)
    predictors.rows(found.columns, found.origin)
    predictors.warn_of_extrapolation(found.columns, found.origin)
    return _with(sources, found)


def columns_of(sources: Sequence[Source]) -> Arrays:
    rows = [source.covariates or {} for source in sources]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _with(sources: Sequence[Source], found: Covariates) -> list[Source]:
    rows = ({name: column[row].item() for name, column in found.columns.items()} for row in range(len(sources)))
    return [replace(source, covariates=row) for source, row in zip(sources, rows, strict=True)]
