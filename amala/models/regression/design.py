"""From a formula such as "age + sex" and the subjects' values to a design matrix of full rank."""

import ast
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from amala._arrays import Arrays
from amala._errors import InputError, describe

INTERCEPT = "Intercept"
_COLLINEAR = 1e-7  # the share of a column's length that those before it leave unexplained
_LONGEST_NAME = 60


@dataclass(frozen=True)
class Design:
    matrix: np.ndarray  # (subjects, columns)
    columns: list[str]  # as formulaic and statsmodels call them: "sex[T.M]"
    terms: list[str]  # of the formula, for each column: "sex"
    spec: Any = None  # formulaic's, which knows the classes, centres and knots that these subjects gave

    @property
    def names(self) -> list[str]:
        """For each column, one that is distinct and legal as a file's: "sex_M"."""
        names: list[str] = []
        for column in self.columns:
            text = re.sub(r"\bC\(([^,()]+)(,[^\[]*)?\)\[", r"\1[", column).replace("[T.", "[").replace(":", "_x_")
            name = stem = re.sub(r"[\W_]+", "_", re.sub(r"(?<=\d)\.0\]", "]", text))[:_LONGEST_NAME].strip("_") or "x"
            count = 1
            while name.casefold() in map(str.casefold, names):
                count += 1
                name = f"{stem}_{count}"
            names.append(name)
        return names


class Formula:
    """The right-hand side of a model, in formulaic's language."""

    def __init__(self, text: str) -> None:
        import formulaic

        if not isinstance(text, str):
            raise InputError(f'formula must be text, such as "age + sex", not {type(text).__name__}')
        self.text = text
        with self._blamed():
            self._parsed: Any = formulaic.Formula(text)
            if not isinstance(self._parsed, formulaic.SimpleFormula):
                raise ValueError('the images are the response, so give only the right-hand side, as in "age + sex"')
            self.variables = _variables(self._parsed)
        if not self.variables:
            raise InputError(f'formula {text!r}: names no covariate; write one such as "age + sex"')
        self.classes = [name for name in self.variables if re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", text)]

    def design(self, values: Arrays, levels: Mapping[str, Sequence[str]], origin: str, n_spare: int = 1) -> Design:
        """For at least `n_spare` more subjects than columns. A class's first level is its reference."""
        import pandas

        frame = pandas.DataFrame(values)
        for name, column in values.items():
            if len(present := np.unique(column).tolist()) == 1:
                raise InputError(f"{origin}: {name} is {present[0]!r} for every subject; take it out of the formula")
            if column.dtype.kind == "U":
                order = [level for level in levels.get(name, present) if level in present]
                frame[name] = pandas.Categorical(column, categories=order)
        with self._blamed(), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # what matters is refused below
            built = self._parsed.get_model_matrix(frame, na_action="ignore", context={})
            matrix, spec = np.array(built, dtype=float), built.model_spec
        terms = {at: str(term) for term, own in spec.term_indices.items() for at in own}
        design = Design(matrix, list(spec.column_names), [terms[at] for at in range(len(terms))], spec)
        _check(design, f"{origin}: with the formula {self.text!r},", n_spare)
        return design

    def rows_like(self, design: Design, values: Arrays) -> np.ndarray:
        """Of other subjects."""
        import pandas
        from formulaic.errors import DataMismatchWarning

        with self._blamed(), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", DataMismatchWarning)
            rows = np.array(design.spec.get_model_matrix(pandas.DataFrame(values), context={}), dtype=float)
            if not np.isfinite(rows).all():
                raise ValueError("it is not a finite number at these values")
        return rows

    def require_plain(self) -> None:
        """A formula is run as code. One that is saved with a model must be able to do nothing but arithmetic."""
        factors = (factor for term in self._parsed for factor in term.factors)
        for text in (factor.expr for factor in factors if factor.eval_method.value == "python"):
            if not _is_plain(text):
                allowed = "arithmetic, formulaic's own functions and NumPy's simple ones, such as np.log"
                raise InputError(
                    f"formula {self.text!r}: {text} cannot be saved with an atlas, which takes only {allowed}"
                )

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a formula may call any function
            cause = describe(ValueError(re.sub(r"\x1b\[[\d;]*m", "", str(error)).split("\n\n")[0]))
            raise InputError(f"formula {self.text!r}: {cause}") from error


def _variables(parsed: Any) -> list[str]:
    """formulaic's own list lacks what stands inside center() or bs(), and columns named like its functions."""
    from formulaic.transforms import TRANSFORMS

    found = []
    for factor in (factor for term in parsed for factor in term.factors):
        if factor.eval_method.value == "lookup":
            found.append(factor.expr)
        elif factor.eval_method.value == "python":
            found += re.findall(r"`([^`]+)`", factor.expr)
            found += [name for _, name in re.findall(r"""\bQ\((['"])(.+?)\1\)""", factor.expr)]
            nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]+`", "np", factor.expr), mode="eval")))
            called = [node.func for node in nodes if isinstance(node, ast.Call)]
            names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
            found += [name for name in names if name not in (*TRANSFORMS, "int", "float", "str", "bool")]
    return list(dict.fromkeys(found))


def _is_plain(text: str) -> bool:
    from formulaic.transforms import TRANSFORMS

    def is_known(node: ast.expr) -> bool:
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and not node.attr.startswith("_"):
            return node.value.id == "contr" or (
                node.value.id == "np" and isinstance(getattr(np, node.attr, None), np.ufunc)
            )
        return isinstance(node, ast.Name) and node.id in TRANSFORMS

    kinds = ast.Expression, ast.Call, ast.Attribute, ast.Name, ast.Constant, ast.keyword, ast.List, ast.Tuple, ast.Load
    sums = ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop
    if "`" in re.sub(r"""`[^`'"#\\\n]+`""", "", text):  # with a quote in it, a name could hide code from this check
        return False
    return all(
        isinstance(node, kinds + sums)
        and (not isinstance(node, ast.Call) or is_known(node.func))
        and (not isinstance(node, ast.Attribute) or is_known(node))
        for node in ast.walk(ast.parse(re.sub(r"`[^`]+`", "np", text), mode="eval"))
    )


def _check(design: Design, start: str, n_spare: int) -> None:
    (n_subjects, n_columns), matrix = design.matrix.shape, design.matrix
    if n_subjects < n_columns + n_spare:
        needed = f"its {n_columns} coefficients need at least {n_columns + n_spare}"
        raise InputError(f"{start} {n_subjects} subjects are too few: {needed}; add subjects, or use fewer terms")
    for name, column in zip(design.columns, matrix.T, strict=True):
        if n_bad := np.count_nonzero(~np.isfinite(column)):
            raise InputError(f"{start} {name} is not a finite number for {n_bad} of the subjects")
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
    left = np.abs(np.diag(np.linalg.qr(scaled, mode="r")))
    for at in np.flatnonzero(left <= _COLLINEAR * np.linalg.norm(scaled, axis=0))[:1]:
        weights = np.linalg.lstsq(scaled[:, :at], scaled[:, at])[0]
        others = [design.columns[k] for k in np.flatnonzero(np.abs(weights) > 1e-6) if design.columns[k] != INTERCEPT]
        cause = f"follows from {', '.join(others)}" if others else "is the same for every subject"
        raise InputError(f"{start} the design is rank-deficient: {design.columns[at]} {cause}; take a term out")
