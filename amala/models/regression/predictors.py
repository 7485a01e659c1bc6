"""A formula with the values of the subjects that it was fitted to, from which it can be had at any others."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from amala._arrays import Arrays, nest, part_of
from amala._errors import InputError
from amala._feedback import some_of, warn
from amala.models.regression.design import INTERCEPT, Design, Formula

FEWEST_SPARE = 3  # subjects beyond the coefficients: one to leave out, and two for the others' SD


@dataclass(frozen=True, eq=False)
class Predictors:
    """Its rows have no intercept, and over these subjects their columns are uncorrelated with mean 0 and SD 1."""

    text: str
    values: Arrays  # by variable: floats or text
    origin: str = "the atlas"

    @cached_property
    def formula(self) -> Formula:
        formula = Formula(self.text)
        formula.require_plain()
        if lacking := [name for name in formula.variables if name not in self.values]:
            raise InputError(f"{self.origin}: has no values of {some_of(lacking)}")
        return formula

    @cached_property
    def own_rows(self) -> np.ndarray:
        return self._whitened(self._design.matrix)

    def rows(self, values: Arrays, origin: str) -> np.ndarray:
        """For other subjects, who have a value of each variable."""
        values, design = self._like_own(values, origin), self._design
        try:
            return self._whitened(self.formula.rows_like(design, values))
        except InputError as error:
            for beyond in self._beyond(values, origin):
                raise InputError(f"{beyond}, and {self.text!r} cannot be extrapolated that far") from error
            raise

    def rows_at(self, given: object) -> np.ndarray:
        """These subjects' rows if they had the given values, and kept their others."""
        if not hasattr(given, "keys"):
            raise InputError(f"covariates must be a dict, such as {self._example}, not {type(given).__name__}")
        names, values = {name.casefold(): name for name in self.values} | {name: name for name in self.values}, {}
        for key, value in dict(given).items():  # type: ignore[call-overload]
            if (name := names.get(key) or names.get(str(key).casefold())) is None:
                raise InputError(f"covariates: the atlas has no {key!r}; its formula has {some_of(self.values, 12)}")
            if np.ndim(value) or value is None:
                raise InputError(f"covariates: {key} takes one value, not {value!r}")
            values[name] = np.full(len(self.own_rows), value)
        rows = self.rows(self.values | values, "covariates")
        self.warn_of_extrapolation(values, "covariates")
        return rows

    def warn_of_extrapolation(self, values: Arrays, origin: str) -> None:
        for beyond in self._beyond(self._like_own(values, origin), origin):
            warn(f"{beyond}, so this is an extrapolation")

    def _beyond(self, values: Arrays, origin: str) -> Iterator[str]:
        for name, column in values.items():
            if (own := self.values[name]).dtype.kind == "f" and (
                is_out := (column < own.min()) | (column > own.max())
            ).any():
                listed = some_of(f"{x:g}" for x in np.unique(column[is_out]))
                yield f"{origin}: {name} is {listed}, but the atlas's subjects have {own.min():g} to {own.max():g}"

    def to_arrays(self) -> Arrays:
        columns = {str(number): column for number, column in enumerate(self.values.values())}
        return {"formula": np.array(self.text), "variables": np.array(list(self.values))} | nest({"values": columns})

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Predictors":
        columns = part_of(arrays, "values")
        return cls(str(arrays["formula"]), {str(x): columns[str(k)] for k, x in enumerate(arrays["variables"])})

    def __getstate__(self) -> dict:
        return {name: getattr(self, name) for name in ("text", "values", "origin")}

    @property
    def _example(self) -> Mapping[str, object]:
        return {name: column[0].item() for name, column in self.values.items()}

    @cached_property
    def _design(self) -> Design:
        design = self.formula.design(self.values, {}, self.origin, FEWEST_SPARE)
        if design.columns[0] != INTERCEPT or len(design.columns) < 2:
            raise InputError(f"formula {self.text!r}: the template is its intercept, so leave that in")
        return design

    def _whitened(self, matrix: np.ndarray) -> np.ndarray:
        """By the symmetric root, which keeps each column as near to what it was as can be, in any order."""
        own = self._design.matrix[:, 1:]
        _, sizes, axes = np.linalg.svd((own - own.mean(axis=0)) / own.std(axis=0), full_matrices=False)
        return np.asarray(
            (matrix[:, 1:] - own.mean(axis=0)) / own.std(axis=0) @ (axes.T / sizes * np.sqrt(len(own))) @ axes
        )

    def _like_own(self, values: Arrays, origin: str) -> Arrays:
        """Numbers where these subjects have numbers, and their classes as they spell them."""
        found = {}
        for name, column in values.items():
            if (own := self.values[name]).dtype.kind == "f":
                try:
                    found[name] = column.astype(float)
                except (TypeError, ValueError):
                    raise InputError(f"{origin}: {name} must be a number, as for the atlas's subjects") from None
                if name in self.formula.classes and len(unknown := np.setdiff1d(found[name], own)):
                    classes = some_of((f"{x:g}" for x in np.unique(own)), 12)
                    raise InputError(f"{origin}: {name} is {unknown[0]:g}, but the atlas's subjects have {classes}")
                continue
            known = np.unique(own).tolist()
            spellings = {level.casefold(): level for level in known} | {level: level for level in known}
            texts = [f"{x:.15g}" if isinstance(x, float) else str(x) for x in column.tolist()]
            levels = [spellings.get(text) or spellings.get(text.casefold()) for text in texts]
            if None in levels:
                text = texts[levels.index(None)]
                raise InputError(f"{origin}: {name} is {text!r}, but the atlas's subjects have {some_of(known, 12)}")
            found[name] = np.array(levels)
        return found
