"""Figures of `SAEM` and `MixedEffects` fits. A fit keeps no data, so those that show data are given them again."""

from collections.abc import Hashable
from dataclasses import dataclass
from math import ceil
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from amala._checks import RandomState, check_count
from amala._errors import InputError
from amala.estimators.mixed_effects import MixedEffects, error_sd, table_of
from amala.estimators.saem import SAEM
from amala.models.mixed_effects.table import Predictors, as_columns, read_numbers, read_predictors, take

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINES = 20  # of one array parameter
_CURVE_POINTS = 200
_PERCENTILES = (10, 50, 90)
_BAND = (2.5, 97.5)


def plot_convergence(model: SAEM | MixedEffects) -> "Figure":
    """Each estimate at every iteration. Of an array, the first 20 entries are drawn.

    Parameters
    ----------
    model : SAEM or MixedEffects

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(model, SAEM | MixedEffects):
        raise InputError(f"model must be a SAEM or a MixedEffects, got {type(model).__name__}")
    check_is_fitted(model)
    figure, panels = _grid(len(model.history_), 4)
    for axes, (name, trace) in zip(panels, model.history_.items(), strict=True):
        axes.plot(np.arange(1, len(trace) + 1), trace.reshape(len(trace), -1)[:, :_MOST_LINES], linewidth=0.8)
        axes.set_title(str(name))
    figure.supxlabel("iteration")
    return figure


def plot_fits(
    model: MixedEffects, X: object, y: ArrayLike, groups: ArrayLike, *, along: Hashable = None, n_subjects: int = 12
) -> "Figure":
    """The observations of each subject, with its own curve and the population's.

    Between two observations, the other columns keep the values of the earlier one.

    Parameters
    ----------
    model : MixedEffects
    X, y, groups
        As in `MixedEffects.fit`.
    along : str or int, optional
        The column on the horizontal axis. By default the only one that varies within a subject.
    n_subjects : int
        How many to draw, from the first ID on.

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_count("n_subjects", n_subjects)
    study = _read_study(model, X, y, groups, along)
    figure, panels = _grid(min(n_subjects, len(study.subject_rows)), 4, shared=True)
    for axes, rows in zip(panels, study.subject_rows, strict=False):
        rows = rows[np.argsort(study.time[rows])]
        time = np.union1d(study.time[rows], np.linspace(study.time[rows[0]], study.time[rows[-1]], _CURVE_POINTS))
        earlier = rows[np.searchsorted(study.time[rows], time, side="right") - 1]
        if isinstance(x := take(study.x, earlier), dict):
            x[study.along] = time
        else:
            x = np.column_stack(list((as_columns(x) | {study.along: time}).values())).reshape(x.shape)
        axes.plot(time, model.predict(x), "--", color="C1", label="population")
        axes.plot(time, model.predict(x, study.ids[earlier]), color="C0", label="individual")
        axes.plot(study.time[rows], study.y[rows], ".", color="k", label="observed")
        axes.set_title(f"subject {study.ids[rows[0]]}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.supxlabel(study.time_name)
    figure.supylabel(study.y_name)
    return figure


def plot_residuals(
    model: MixedEffects, X: object, y: ArrayLike, groups: ArrayLike, *, along: Hashable = None
) -> "Figure":
    """Observations against predictions, and the individual residuals in units of the error's SD.

    The residuals are narrower than a standard normal when subjects have few rows, since each curve follows its own.

    Parameters
    ----------
    model : MixedEffects
    X, y, groups
        As in `MixedEffects.fit`.
    along : str or int, optional
        As in `plot_fits`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    study = _read_study(model, X, y, groups, along)
    individual = model.predict(study.x, study.ids)
    residuals = (study.y - individual) / error_sd(model, individual)
    quantiles = ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    views = [  # the two axes, and the slope of the line through the origin that a good fit follows
        ("population prediction", model.predict(study.x), study.y_name, study.y, 1),
        ("individual prediction", individual, study.y_name, study.y, 1),
        ("normal quantile", quantiles, "weighted residual", np.sort(residuals), 1),
        ("individual prediction", individual, "weighted residual", residuals, 0),
        (study.time_name, study.time, "weighted residual", residuals, 0),
    ]
    figure, panels = _grid(len(views), 3)
    for axes, (x_name, across, y_name, up, slope) in zip(panels, views, strict=True):
        axes.plot(across, up, ".", alpha=0.6)
        axes.axline((across.mean(), slope * across.mean()), slope=slope, color="0.4", linewidth=0.8)
        axes.set(xlabel=x_name, ylabel=y_name)
    return figure


def plot_predictive_check(
    model: MixedEffects,
    X: object,
    y: ArrayLike,
    groups: ArrayLike,
    *,
    along: Hashable = None,
    n_bins: int = 10,
    n_simulations: int = 500,
    random_state: RandomState = None,
) -> "Figure":
    """A visual predictive check: the 10th, 50th and 90th percentiles of the data, against those of simulated studies.

    Each band holds 95 % of the simulated studies' percentiles, so the line of a good model seldom leaves it.

    Parameters
    ----------
    model : MixedEffects
    X, y, groups
        As in `MixedEffects.fit`.
    along : str or int, optional
        As in `plot_fits`.
    n_bins : int
        The most bins. They hold about as many rows each, and never part equal values.
    n_simulations : int
    random_state : int, numpy Generator or RandomState, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    check_count("n_bins", n_bins)
    study = _read_study(model, X, y, groups, along)
    simulated = model.simulate(study.x, study.ids, n_simulations, random_state=random_state)
    share_before = np.searchsorted(np.sort(study.time), study.time) * n_bins // len(study.time)
    bins = [share_before == share for share in np.unique(share_before)]
    centers = [np.median(study.time[rows]) for rows in bins]
    observed = np.transpose([np.percentile(study.y[rows], _PERCENTILES) for rows in bins])
    expected = np.stack([np.nanpercentile(simulated[:, rows], _PERCENTILES, axis=1) for rows in bins], axis=-1)
    figure, [axes] = _grid(1, 1)
    figure.set_size_inches(7, 4.5)
    axes.plot(study.time, study.y, ".", color="0.6")
    for percentile, line, studies in zip(_PERCENTILES, observed, expected, strict=True):
        color = "C1" if percentile == 50 else "C0"
        band = axes.fill_between(
            centers, *np.nanpercentile(studies, _BAND, axis=0), color=color, alpha=0.25, linewidth=0
        )
        [curve] = axes.plot(centers, line, ".-", color=color)
        if percentile <= 50:
            name = "median" if percentile == 50 else "10th and 90th percentiles"
            curve.set_label(f"observed {name}")
            band.set_label(f"simulated {name}, 95 % band")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    axes.set(xlabel=study.time_name, ylabel=study.y_name)
    return figure


@dataclass(frozen=True)
class _Study:
    """The complete rows, by subject. `time` is the column `along`."""

    x: Predictors
    y: np.ndarray
    ids: np.ndarray
    subject_rows: list[np.ndarray]
    along: Hashable
    time: np.ndarray
    time_name: str
    y_name: str


def _read_study(model: MixedEffects, X: object, y: ArrayLike, groups: ArrayLike, along: Hashable) -> _Study:
    table = table_of(model, X, y, groups)
    x, ends = take(read_predictors(X), table.rows), np.cumsum(table.counts)
    if along is None:
        first = np.repeat(ends - table.counts, table.counts)
        varying = [name for name, column in as_columns(table.x).items() if (column != column[first]).any()]
        if len(varying) != 1:
            raise InputError(f"along must name the column for the horizontal axis; within subjects, {varying} vary")
        [along] = varying
    time = read_numbers(x, along, "along")
    if np.isnan(time).any():
        raise InputError(
            f"along names {along!r}, which has no value for {table.name_row(int(np.isnan(time).argmax()))}"
        )
    return _Study(
        x=x,
        y=table.y,
        ids=np.repeat(table.subjects, table.counts),
        subject_rows=np.split(np.arange(ends[-1]), ends[:-1]),
        along=along,
        time=time,
        time_name=str(along) if isinstance(x, dict) else "x" + f"[:, {along}]" * (x.ndim - 1),
        y_name=y if isinstance(y, str) else "y",
    )


def _grid(count: int, most_columns: int, *, shared: bool = False) -> tuple["Figure", list["Axes"]]:
    from matplotlib import pyplot

    n_rows = ceil(count / most_columns)
    n_columns = ceil(count / n_rows)
    figure = pyplot.figure(figsize=(3 * n_columns, 2.4 * n_rows + 0.4), layout="constrained")
    first = figure.add_subplot(n_rows, n_columns, 1)
    ties = {"sharex": first, "sharey": first} if shared else {}
    return figure, [first, *(figure.add_subplot(n_rows, n_columns, k + 1, **ties) for k in range(1, count))]
