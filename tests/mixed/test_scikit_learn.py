"""The checks of scikit-learn that apply to `SAEM` and `MixedEffects`, and why the others do not."""

import numpy as np
import pytest
from sklearn.utils import estimator_checks

import amala
from amala.models.mixed_effects import importance, model

NOT_APPLICABLE = {
    "check_n_features_in": "the function chooses the columns that it reads",
    "check_n_features_in_after_fitting": "the function chooses the columns that it reads",
    "check_fit1d": "X may be one column",
    "check_fit2d_predict1d": "X may be one column",
    "check_dtype_object": "bad input raises InputError, never TypeError",
    "check_estimators_empty_data_messages": "it is refused, in other words",
    "check_fit2d_1sample": "it is refused, in other words",
}
# SAEM fits a model, not X and y, so only the checks that fit nothing apply.
WITHOUT_DATA = (
    "check_estimator_cloneable",
    "check_estimator_repr",
    "check_valid_tag_types",
    "check_no_attributes_set_in_init",
    "check_estimators_unfitted",
    "check_do_not_raise_errors_in_init_or_set_params",
    "check_mixin_order",
    "check_parameters_default_constructible",
    "check_get_params_invariance",
    "check_set_params",
)


def level(x, a):
    return a


class InPairs(amala.MixedEffects):
    """The checks pass no groups."""

    def fit(self, X, y):
        return super().fit(X, y, np.arange(len(np.asarray(y))) // 2)


@pytest.mark.parametrize("check", WITHOUT_DATA)
def test_saem(check):
    getattr(estimator_checks, check)("SAEM", amala.SAEM())


@pytest.mark.filterwarnings("ignore")
def test_mixed_effects(monkeypatch):
    # Some fifty fits, whose precision does not matter here.
    monkeypatch.setattr(importance, "_N_DRAWS", 10)
    monkeypatch.setattr(model, "_MOST_COPIES", 2)
    monkeypatch.setattr("amala.saem.latent._LONGEST", 1)
    results = estimator_checks.check_estimator(InPairs(level, {"a": 1.0}, n_iter=2, random_state=0), on_fail=None)
    failed = {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"}
    assert failed.keys() <= NOT_APPLICABLE.keys(), failed
    assert len(results) > 30
