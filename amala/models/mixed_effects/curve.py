"""The user's function, with the names and distributions of its parameters."""

import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from amala._errors import InputError
from amala.models.mixed_effects.table import Columns, Predictors


@dataclass(frozen=True)
class Curve:
    """A function of phi, which holds the normal parameters and the logarithms of the log-normal ones."""

    function: Callable[..., Any]
    names: tuple[str, ...]
    lognormal: np.ndarray  # a mask over the names
    random: np.ndarray  # indices of the parameters that have a random effect
    start: np.ndarray  # phi
    # Older pickles lack these two, and find the defaults on the class.
    fixed: tuple[int, ...] = ()  # indices of the parameters whose population value is held at its start
    covariates: tuple[tuple[int, Hashable], ...] = ()  # the parameter's index and the column, for each coefficient

    @classmethod
    def from_options(
        cls,
        function: Callable[..., Any],
        start: object,
        *,
        lognormal: object,
        random: object,
        fixed: object,
        covariates: object,
    ) -> "Curve":
        if not isinstance(start, Mapping) or not start:
            raise InputError(f"start must be a dict with a starting value for each parameter, got {start!r}")
        names = tuple(start)
        _check_signature(function, names)
        logged = _select("lognormal", lognormal, names)
        varying = np.flatnonzero(_select("random", names if random is None else random, names))
        if len(varying) == 0:
            raise InputError("random must name at least one parameter")
        for (name, value), positive in zip(start.items(), logged, strict=True):
            if not isinstance(value, Real) or not np.isfinite(float(value)):
                raise InputError(f"start[{name!r}] must be a finite number, got {value!r}")
            if positive and value <= 0:
                raise InputError(f"start[{name!r}] must be positive, as {name} is log-normal; got {value!r}")
        phi = np.array(list(start.values()), dtype=np.float64)
        phi[logged] = np.log(phi[logged])
        held = tuple(np.flatnonzero(_select("fixed", () if fixed is None else fixed, names)).tolist())
        return cls(function, names, logged, varying, phi, held, _read_covariates(covariates, names))

    @property
    def free(self) -> list[int]:
        return [j for j in range(len(self.names)) if j not in self.fixed]

    @property
    def columns(self) -> list[Hashable]:
        """The column of each covariate's coefficient."""
        return [column for _, column in self.covariates]

    def scale_name(self, j: int) -> str:
        """Of an entry of phi."""
        return "log " * bool(self.lognormal[j]) + self.names[j]

    def shift(self, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Natural parameters after a change of phi, along the last axis."""
        return np.where(self.lognormal, values * self.natural(change), values + change)

    def natural(self, phi: np.ndarray) -> np.ndarray:
        """The parameters as the function takes them, along the last axis."""
        with np.errstate(over="ignore"):
            return np.where(self.lognormal, np.exp(phi), phi)

    def __call__(self, x: Predictors | Columns, values: np.ndarray) -> np.ndarray:
        """The prediction for each row, from natural parameters of shape (n_parameters, n_rows)."""
        with np.errstate(all="ignore"):
            arguments = dict(zip(self.names, values, strict=True))
            answer = np.asarray(self.function(Columns(x) if isinstance(x, dict) else x, **arguments))
        if answer.shape != values.shape[1:] or answer.dtype.kind not in "fiu":
            raise InputError(
                f"function must return one real number for each of {values.shape[1]} rows, got shape "
                f"{answer.shape} of {answer.dtype}; each parameter comes as an array with one value a row"
            )
        return answer.astype(np.float64, copy=False)

    def at_start(self, x: Predictors | Columns, n_rows: int) -> np.ndarray:
        return self(x, np.repeat(self.natural(self.start)[:, None], n_rows, axis=1))


def _select(argument: str, chosen: object, names: tuple[str, ...]) -> np.ndarray:
    if isinstance(chosen, bool):
        return np.full(len(names), chosen)
    chosen = _listed(chosen)
    for name in chosen:
        if name not in names:
            raise InputError(f"{argument} names {name!r}, but start has {', '.join(map(repr, names))}")
    return np.array([name in chosen for name in names])


def _read_covariates(covariates: object, names: tuple[str, ...]) -> tuple[tuple[int, Hashable], ...]:
    if covariates is None:
        return ()
    if not isinstance(covariates, Mapping):
        raise InputError(f"covariates must be a dict from parameters to lists of columns, got {covariates!r}")
    _select("covariates", list(covariates), names)
    pairs = [(j, column) for j, name in enumerate(names) for column in _listed(covariates.get(name, ()))]
    if not all(isinstance(column, Hashable) for _, column in pairs) or len(set(pairs)) < len(pairs):
        raise InputError(f"covariates must name distinct columns of X for each parameter, got {covariates!r}")
    return tuple(pairs)


def _listed(chosen: object) -> list[Any]:
    return list(chosen) if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]


def _check_signature(function: object, names: tuple[str, ...]) -> None:
    if not callable(function):
        raise InputError(f"function must be callable, got {type(function).__name__}")
    try:
        inspect.signature(function).bind(None, **dict.fromkeys(names))
    except TypeError as error:
        raise InputError(f"function must take x and then the parameters in start, {names}: {error}") from None
    except ValueError:  # compiled functions may have no signature to check
        return
