"""How amala speaks while it works: warnings and the progress bar."""

import sys
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """The warning points at the line that called amala, however deep it arose."""
    frame, depth = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("amala.", "contextlib")):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def warn_of(problems: Iterable[str], category: type[Warning] | None = None) -> None:
    """Reasons to distrust a result, by default as scikit-learn's ConvergenceWarning."""
    for problem in problems:
        from sklearn.exceptions import ConvergenceWarning

        warn(problem, category or ConvergenceWarning)


def some_of(names: Iterable[object], most: int = 3) -> str:
    texts = list(map(str, names))
    return ", ".join(texts[:most]) + f" and {len(texts) - most} more" * (len(texts) > most)


def progress_bar(shown: bool | None, total: float, description: str, unit: str = "") -> "tqdm":
    """By default it shows only on a terminal. Work with no unit is shown as a share, and only while it lasts."""
    from tqdm import tqdm

    layout = None if unit else "{desc} {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
    quiet = None if shown is None else not shown
    return tqdm(desc=description, total=total, unit=unit, bar_format=layout, leave=bool(unit), disable=quiet)
