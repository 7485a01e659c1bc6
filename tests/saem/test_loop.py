import copy
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from amala import InputError
from amala.saem.approximation import State
from amala.saem.loop import iterate
from amala.saem.schedule import Schedule
from amala.saem.truncation import Truncation


class Scripted:
    """Simulates the given values in turn; the parameter is twice the statistic."""

    def __init__(self, values):
        self.values, self.restarts = values, 0

    def simulate(self, parameters, stage):
        return {"s": np.array(self.values[stage.iteration - 1])}

    def maximize(self, statistics, parameters, stage):
        return 2 * statistics["s"]

    def restart(self):
        self.restarts += 1


class Autoregression:
    def __init__(self):
        self.random, self.z = np.random.default_rng(0), np.zeros(7)

    def simulate(self, parameters, stage):
        self.z = 0.5 * self.z + 0.1 * parameters + self.random.normal(size=7)
        return {"z": self.z.astype(np.float32), "square": np.nan if stage.iteration == 6 else self.z @ self.z}

    def maximize(self, statistics, parameters, stage):
        return statistics["z"] / (1 + statistics["square"])

    def restart(self):
        self.z = np.zeros(7)


def run(values, start, n_burn_in, truncation=None):
    problem, state = Scripted(values), State.start(None, {"s": start})
    return problem, list(iterate(problem, state, Schedule(len(values), n_burn_in), truncation or Truncation()))


def test_step_sizes_are_one_then_decay_and_tuning_fades():
    stages = [Schedule(6, 2, decay=0.75).stage(k) for k in range(1, 7)]
    assert [stage.gain for stage in stages] == [1, 1, 1, 2**-0.75, 3**-0.75, 4**-0.75]
    assert [stage.burn_in for stage in stages] == [True] * 2 + [False] * 4
    assert [stage.tuning for stage in stages] == [1, 1, 1 / 2, 1 / 3, 1 / 4, 1 / 5]


@pytest.mark.parametrize("arguments", [(0, 0), (5, 6), (5, -1), (5.5, 1), (5, 1, 0.5), (5, 1, 1.1)])
def test_bad_schedules_are_refused(arguments):
    with pytest.raises(InputError):
        Schedule(*arguments)


def test_harmonic_steps_give_the_mean():
    values = np.random.default_rng(0).normal(size=(20, 70_000))
    *_, last = iterate(Scripted(values), State.start(None, {"s": np.zeros(70_000)}), Schedule(20, 5, decay=1))
    np.testing.assert_allclose(last.statistics["s"], values[5:].mean(axis=0), atol=1e-12)


def test_forced_truncation_restarts_as_algorithm_1():
    # The unit is 1. K_kappa = [-3 * 2**kappa, 3 * 2**kappa] and epsilon_zeta = 24 / (1 + zeta).
    truncation = Truncation(radius=3, growth=2, jump=24, jump_decay=1, psi=lambda nu: 1 - nu)
    problem, states = run([1.5, 2.0, 4.0, 4.0, 5.0, -5.0, 5.0], 1.0, 7, truncation)
    assert [(float(s.statistics["s"]), s.kappa, s.nu, s.zeta) for s in states] == [
        (1.5, 0, 1, 1),
        (2.0, 0, 2, 2),
        (1.0, 1, 0, 1),  # 4 is outside K_0; zeta = 2 + Psi(2)
        (4.0, 1, 1, 2),  # but inside K_1
        (5.0, 1, 2, 3),
        (1.0, 2, 0, 2),  # -5 is inside K_1, but a jump of 10 exceeds epsilon_3
        (5.0, 2, 1, 3),
    ]
    assert problem.restarts == 2
    assert [s.parameters for s in states] == [2 * s.statistics["s"] for s in states]


def test_step_sizes_keep_falling_through_a_restart():
    _, states = run([2.0, np.nan, 3.0], 1.0, 0)
    assert states[-1].statistics["s"] == pytest.approx(1 + 3**-0.6 * (3 - 1))


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e30])
@pytest.mark.parametrize("n_burn_in", [0, 3])
def test_wild_statistics_restart(bad, n_burn_in):
    values = np.full((3, 70_000), 2, np.float32)
    values[1, 40_000] = bad
    _, states = run(values, np.ones(70_000, np.float32), n_burn_in)
    assert [state.kappa for state in states] == [0, 1, 1]
    assert (states[1].statistics["s"] == 1).all()


def test_a_bad_first_draw_does_not_set_the_unit():
    _, states = run([np.inf, 2.0, 1e30], 0.0, 3)
    assert [state.kappa for state in states] == [1, 1, 2]


@given(st.integers(-100, 100), st.sampled_from([0.0, 1e-17, 1.0, 1e6]))
def test_default_bounds_are_scale_free(exponent, start):
    values = np.array([start, start, 3.0, -500.0, 1e4, 1e20, 2.0]) * 10.0**exponent
    _, states = run(values, values[0], 7)
    assert [state.kappa for state in states] == [0, 0, 0, 0, 0, 1, 1]


@pytest.mark.parametrize("stop", [1, 4, 6, 9])
def test_resuming_is_bit_for_bit(stop, tmp_path):
    problem, schedule = Autoregression(), Schedule(12, 4)
    start = State.start(np.zeros(7), {"z": np.zeros(7, np.float32), "square": 0})
    history = [(state, copy.deepcopy(problem)) for state in iterate(problem, start, schedule)]
    state, problem = history[stop - 1]
    np.savez(tmp_path / "state.npz", **state.to_arrays())
    with np.load(tmp_path / "state.npz") as arrays:
        *_, resumed = iterate(problem, State.from_arrays(arrays, state.parameters), schedule)
    whole = history[-1][0]
    assert whole.kappa == 1
    assert resumed.statistics["z"].dtype == np.float32
    np.testing.assert_equal(resumed.to_arrays(), whole.to_arrays())
    np.testing.assert_equal(resumed.parameters, whole.parameters)


def test_large_statistics_are_updated_without_temporaries():
    buffers = [np.full(2_000_000, value, np.float32) for value in (1, 2, 3)]

    class Preallocated(Scripted):
        def simulate(self, parameters, stage):
            return {"s": self.values[stage.iteration]}

        def maximize(self, statistics, parameters, stage):
            return None

    tracemalloc.start()
    *_, last = iterate(Preallocated(buffers), State.start(None, {"s": buffers[0]}), Schedule(2, 0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert last.statistics["s"] is buffers[2]
    assert peak < buffers[0].nbytes / 10


def test_bad_statistics_are_named():
    with pytest.raises(InputError, match="'s' is not finite"):
        State.start(None, {"s": np.nan})
    with pytest.raises(InputError, match="names or shapes"):
        run([[1.0, 2.0]], 0.0, 0)
