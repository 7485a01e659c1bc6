import numpy as np
import pytest

from amala.imaging.volumes import VolumeErrors


@pytest.mark.parametrize(("n", "n_labels", "level"), [(30, 1, 0.9), (8, 20, 0.9), (6, 1, 0.9), (20, 3, 0.5)])
@pytest.mark.parametrize("freedom", [3, 1000])
def test_intervals_cover_a_further_subject(n, n_labels, level, freedom):
    rng, covered = np.random.default_rng(0), []
    for _ in range(500):
        errors = 0.1 + rng.uniform(0.01, 0.3, n_labels) * rng.standard_t(freedom, (n + 20, n_labels))
        known = VolumeErrors(errors[:n])
        covered.append(np.abs(errors[n:] - np.log(known.factors)) <= known.half_widths(level))
    # Beyond the level that the errors vouch for, an interval may err on the wide side.
    assert level - 0.035 < np.mean(covered) < level + (0.035 if level <= known.highest_level else 0.07)


def test_a_label_that_few_subjects_have_is_left_alone():
    errors = np.column_stack([np.linspace(0.1, 0.3, 9), [0.5] * 4 + [np.nan] * 5])
    known = VolumeErrors(errors)
    np.testing.assert_allclose(known.factors, [np.exp(0.2), 1])
    assert np.isnan(known.half_widths(0.9)).tolist() == [False, True]


@pytest.mark.parametrize("odd", [0, 0.03, 0.7])
def test_tied_errors_leave_a_finite_width(odd):
    errors = np.column_stack([np.linspace(-0.02, 0.02, 5) * (odd > 0), [0, 0, 0, 0, odd]])
    assert 0 < VolumeErrors(errors).half_widths(0.9)[0] < 0.2
