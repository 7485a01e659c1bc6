import numpy as np
from numpy.typing import ArrayLike, NDArray

class Target:
    def __init__(
        self,
        points: ArrayLike,
        mean: ArrayLike,
        weight: ArrayLike,
        slopes: ArrayLike,
        generators: ArrayLike,
        precision: ArrayLike,
        sample_size: float,
    ) -> None: ...
    def fit(
        self,
        image: NDArray[np.float32],
        world_to_grid: ArrayLike,
        poses: ArrayLike,
        starts: ArrayLike,
        max_steps: int,
    ) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]: ...
