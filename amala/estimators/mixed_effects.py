"""`amala.MixedEffects`: nonlinear mixed effects from a function and a long table."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from amala._checks import RandomState, check_choice, seed_from
from amala._feedback import warn_of
from amala.models.mixed_effects.curve import Curve
from amala.models.mixed_effects.errors import StandardErrors, standard_errors
from amala.models.mixed_effects.importance import integrate
from amala.models.mixed_effects.likelihood import CurveLikelihood
from amala.models.mixed_effects.model import MixedModel, covariance_of
from amala.models.mixed_effects.pooled import fit_pooled
from amala.models.mixed_effects.table import count_rows, read_predictors, read_table, read_vector, take
from amala.saem.latent import Run
from amala.saem.latent_chains import Named
from amala.saem.schedule import make_schedule
from amala.samplers.base import Sampler
from amala.samplers.registry import get_sampler

_N_STEPS = 3
_MAX_UNDEFINED = 0.05
_RESIDUAL = "residual SD"


@dataclass(repr=False, eq=False)
class MixedEffects(BaseEstimator):
    """A curve whose parameters vary between subjects, fitted by maximum likelihood with SAEM.

    Parameters
    ----------
    function : callable
        `function(x, **parameters)` gives one prediction a row. Each parameter is an array with one value a
        row. `x` holds those rows of X: an array, or for a data frame its columns as arrays, `x["Time"]`.
        Rows come in any order and number, so each must be computed from itself alone.
    start : dict
        A rough population value for each parameter, by name.
    lognormal : bool or list of str
        The parameters that are positive and whose logarithm is normal; True for all. The rest are normal.
    random : list of str, optional
        The parameters that vary between subjects; by default all. The rest are shared, and estimated too.
    covariance : {"full", "diagonal"}
        Whether the random effects are correlated.
    error : {"additive", "proportional"}
        y = f + sigma e, or y = f (1 + sigma e), with e standard normal.
    sampler : sampler or str
    n_iter : int
        The first half are burn-in.
    random_state : int, numpy Generator or RandomState, optional
    progress : bool, optional
        Whether to show a progress bar. By default only on a terminal.

    Attributes
    ----------
    parameters_, standard_errors_ : dict
        The population value of each parameter, which for a log-normal one is its median.
    random_names_ : tuple of str
        The parameters with a random effect, in the order of `start`.
    covariance_, covariance_errors_ : array of shape (n_random, n_random)
        The covariance of the random effects, on the log scale for a log-normal parameter.
    residual_sd_, residual_sd_error_ : float
        sigma.
    log_likelihood_, log_likelihood_error_ : float
        By importance sampling, with its Monte Carlo standard error.
    subjects_ : array of shape (n_subjects,)
        The sorted IDs of the subjects that have a complete row.
    individual_parameters_ : dict of arrays of shape (n_subjects,)
        Each subject's parameters at the posterior mode of its random effects.
    n_observations_ : int
        The complete rows.
    history_ : dict of arrays of shape (n_iter,)
        The population values, the variances and sigma at each iteration.

    Examples
    --------
    >>> import numpy as np, amala
    >>> rng = np.random.default_rng(0)
    >>> subject, time = np.repeat(np.arange(30), 5), np.tile(np.arange(5.0), 30)
    >>> def decay(time, size, rate):
    ...     return size * np.exp(-rate * time)
    >>> y = decay(time, rng.lognormal(2, 0.3, 30)[subject], 0.4) + rng.normal(0, 0.2, 150)
    >>> model = amala.MixedEffects(decay, {"size": 5, "rate": 1}, lognormal=True, random=["size"], random_state=0)
    >>> round(model.fit(time, y, subject).parameters_["rate"], 1)
    0.4
    """

    function: Callable[..., ArrayLike]
    start: Mapping[str, float]
    _: KW_ONLY
    lognormal: bool | Collection[str] = False
    random: Collection[str] | None = None
    covariance: str = "full"
    error: str = "additive"
    sampler: str | Sampler = "amala"
    n_iter: int = 300
    random_state: RandomState = None
    progress: bool | None = None

    def fit(self, X: object, y: ArrayLike, groups: ArrayLike) -> Self:
        """Fit to a long table, in any order. Rows that miss a value that the model needs are left out.

        Parameters
        ----------
        X : data frame, dict of columns, or array of shape (n_rows,) or (n_rows, n_columns)
        y : array of shape (n_rows,), or the name of a column
        groups : array of shape (n_rows,), or the name of a column
            The subject of each row: numbers or text.

        Returns
        -------
        self
        """
        check_choice("covariance", self.covariance, ("full", "diagonal"))
        check_choice("error", self.error, ("additive", "proportional"))
        curve = Curve.from_options(self.function, self.start, self.lognormal, self.random)
        sampler, schedule = get_sampler(self.sampler), make_schedule(self.n_iter, None)
        seed = seed_from(self.random_state)
        table = read_table(X, y, groups, curve.at_start)

        # Draws in the tails may overflow or leave the function's domain; they count as impossible.
        with np.errstate(all="ignore"):
            likelihood, variance = fit_pooled(curve, table, self.error == "proportional")
            model = MixedModel(likelihood, variance, diagonal=self.covariance == "diagonal")
            run = Run(model, sampler, schedule, n_steps=_N_STEPS, seed=seed)
            history = run.finish(partial(_describe, likelihood), self.progress)
            parameters = dict(run.estimate())
            draws = run.simulation.chains.position.reshape(-1, model.n_subjects, len(curve.random))
            best = draws[model.log_joint(draws, parameters).argmax(axis=0), np.arange(model.n_subjects)]
            modes, parameters["information"] = model.find_modes(best, parameters)
            marginal = integrate(model, parameters, modes, seed)

        self._curve = curve
        self._set_estimates(likelihood, parameters, standard_errors(model, parameters))
        individual = likelihood.natural(model.individual(modes, parameters))[0]
        self.individual_parameters_ = dict(zip(curve.names, individual.T.copy(), strict=True))
        self.subjects_, self.n_observations_ = table.subjects, len(table.y)
        self.log_likelihood_, self.log_likelihood_error_ = marginal.log_likelihood, marginal.error
        self.history_ = history

        errors = {name: error for name, _, error in self._estimates()}
        slack = {name: error / 2 for name, error in errors.items()}
        verdict = run.judge(history, slack, lambda row: table.name_subject(row % model.n_subjects))
        if unknown := [name for name, error in errors.items() if not np.isfinite(error)]:
            verdict.append(
                f"the data do not determine {', '.join(unknown)}. "
                "Use fewer parameters or random effects, or other starting values."
            )
        if marginal.undefined.max() > _MAX_UNDEFINED:
            verdict.append(
                f"the function is not finite for {marginal.undefined.max():.0%} of the likely parameters of "
                f"{table.name_subject(int(marginal.undefined.argmax()))}, which biases the fit. "
                "If a parameter must be positive, make it log-normal."
            )
        warn_of(verdict)
        return self

    def predict(self, X: object, groups: ArrayLike | None = None) -> np.ndarray:
        """The curve at each row: the subject's own, or the population's for a new subject or no `groups`.

        Parameters
        ----------
        X : data frame, dict of columns, or array
            As in `fit`.
        groups : array of shape (n_rows,), or the name of a column, optional

        Returns
        -------
        array of shape (n_rows,)
        """
        check_is_fitted(self)
        x = read_predictors(X)
        n_rows = count_rows(x)
        subject = np.full(n_rows, -1)
        if groups is not None:
            known = {name: index for index, name in enumerate(self.subjects_.tolist())}
            subject[:] = [known.get(name, -1) for name in read_vector("groups", groups, x).tolist()]
        values = [np.append(own, self.parameters_[name]) for name, own in self.individual_parameters_.items()]
        return self._curve(take(x, np.arange(n_rows)), np.array(values)[:, subject])

    def summary(self) -> str:
        """The estimates and their standard errors, as a table to print.

        Returns
        -------
        str
        """
        check_is_fitted(self)
        estimates = self._estimates()
        width = max(len(name) for name, _, _ in estimates)
        return "\n".join(
            [
                f"{len(self.subjects_)} subjects, {self.n_observations_} observations",
                f"{'':{width}}  {'estimate':>11}  {'std. error':>11}",
                *(f"{name:{width}}  {value:11.5g}  {error:11.3g}" for name, value, error in estimates),
                f"log-likelihood {self.log_likelihood_:.2f} +/- {self.log_likelihood_error_:.2f}",
            ]
        )

    def _set_estimates(self, likelihood: CurveLikelihood, parameters: Named, errors: StandardErrors) -> None:
        curve, unit = likelihood.curve, likelihood.unit
        values = likelihood.natural(parameters["mean"])
        slopes = unit * np.where(curve.lognormal, values, 1)
        block = np.ix_(curve.random, curve.random)
        self.parameters_ = dict(zip(curve.names, values.tolist(), strict=True))
        self.standard_errors_ = dict(zip(curve.names, (slopes * errors.mean).tolist(), strict=True))
        self.random_names_ = tuple(curve.names[j] for j in curve.random)
        self.covariance_ = (covariance_of(parameters) * np.outer(unit, unit))[block]
        self.covariance_errors_ = (errors.covariance * np.outer(unit, unit))[block]
        self.residual_sd_ = float(np.sqrt(parameters["variance"]))
        self.residual_sd_error_ = self.residual_sd_ * errors.log_variance / 2

    def _estimates(self) -> list[tuple[str, float, float]]:
        """The label, value and standard error of everything that was estimated."""
        rows = [(name, value, self.standard_errors_[name]) for name, value in self.parameters_.items()]
        for a, b in zip(*np.nonzero(np.triu(self.covariance_errors_)), strict=True):
            label = _label(self._curve, *self._curve.random[[a, b]])
            rows.append((label, self.covariance_[a, b], self.covariance_errors_[a, b]))
        return [*rows, (_RESIDUAL, self.residual_sd_, self.residual_sd_error_)]


def _describe(likelihood: CurveLikelihood, parameters: Named) -> Named:
    curve = likelihood.curve
    variances = np.diag(covariance_of(parameters)) * likelihood.unit**2
    return {
        **dict(zip(curve.names, likelihood.natural(parameters["mean"]), strict=True)),
        **{_label(curve, j, j): variances[j] for j in curve.random},
        _RESIDUAL: np.sqrt(parameters["variance"]),
    }


def _label(curve: Curve, j: int, k: int) -> str:
    first, second = ("log " * bool(curve.lognormal[index]) + curve.names[index] for index in (j, k))
    return f"var({first})" if j == k else f"cov({first}, {second})"
