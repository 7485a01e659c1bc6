"""scikit-learn's estimator protocol without its import, which takes as long as a small fit."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any, Self

from amala._errors import InputError


@dataclass(repr=False, eq=False)
class Estimator:
    """The fields of the dataclass are its parameters."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **parameters: Any) -> Self:
        if unknown := sorted(parameters.keys() - self.get_params().keys()):
            raise InputError(f"{type(self).__name__} has no parameter {unknown[0]!r}")
        vars(self).update(parameters)
        return self

    def __repr__(self) -> str:
        texts = ((field.name, repr(getattr(self, field.name)), repr(field.default)) for field in fields(self))
        changed = (f"{name}={text}" for name, text, default in texts if text != default)
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type=None,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags() if hasattr(self, "transform") else None,
            input_tags=InputTags(two_d_array=False, three_d_array=True, allow_nan=True),
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "noise_variance_")

    def _require_fit(self) -> None:
        if not self.__sklearn_is_fitted__():
            from sklearn.exceptions import NotFittedError

            name = type(self).__name__
            raise NotFittedError(f"this {name} is not fitted yet; call fit, or open one with amala.load")


def warn_of(problems: Iterable[str]) -> None:
    for problem in problems:
        from sklearn.exceptions import ConvergenceWarning

        warnings.warn(problem, ConvergenceWarning, stacklevel=3)
