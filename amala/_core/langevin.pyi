from numpy import ndarray

def fill_normal(streams: ndarray, out: ndarray, n_threads: int) -> None: ...
def fill_uniform(streams: ndarray, out: ndarray) -> None: ...
def propose(
    streams: ndarray,
    gradient: ndarray,
    step_size: ndarray,
    shape: tuple[float, float, float],
    step: ndarray,
    log_forward: ndarray,
    n_threads: int,
) -> None: ...
def hastings_correction(
    step: ndarray,
    log_forward: ndarray,
    proposed_gradient: ndarray,
    step_size: ndarray,
    shape: tuple[float, float, float],
    out: ndarray,
    n_threads: int,
) -> None: ...
def accept(
    streams: ndarray,
    log_density: ndarray,
    proposed_log_density: ndarray,
    correction: ndarray,
    probability: ndarray,
    accepted: ndarray,
    counts: ndarray,
) -> None: ...
def move_accepted(
    accepted: ndarray,
    position: ndarray,
    proposal: ndarray,
    gradient: ndarray,
    proposed_gradient: ndarray,
    squared_jump: ndarray,
    n_threads: int,
) -> None: ...
def tune_step_size(step_size: ndarray, streak: ndarray, probability: ndarray, goal: float, gain: float) -> None: ...
