from numpy import ndarray

def multiply(
    dense: ndarray,
    diagonal: ndarray,
    x: ndarray,
    offset: ndarray | None,
    out: ndarray,
    transpose: bool,
    lower: bool,
    n_threads: int,
) -> None: ...
def add_gaussian(
    dense: ndarray,
    diagonal: ndarray,
    x: ndarray,
    log_density: ndarray,
    gradient: ndarray | None,
    n_threads: int,
) -> None: ...
def draw_conditional(
    dense: ndarray, diagonal: ndarray, mean: ndarray | None, noise: ndarray, j: int, x: ndarray
) -> None: ...
def cholesky(dense: ndarray, invert: bool, n_threads: int) -> tuple[ndarray, ndarray]: ...
