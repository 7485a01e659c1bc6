from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

class Pullback:
    source_shape: tuple[int, ...]
    target_shape: tuple[int, ...]
    def __init__(
        self,
        source_shape: Sequence[int],
        matrix: ArrayLike,
        target_shape: Sequence[int],
        displacement: ArrayLike | None = None,
        *,
        displace_last: bool = False,
    ) -> None: ...
    def read(
        self, volume: ArrayLike, *, order: int = 1, fill: float | None = ..., n_threads: int = 1
    ) -> NDArray[np.float32]: ...

def resample(
    volume: ArrayLike,
    matrix: ArrayLike,
    shape: Sequence[int],
    *,
    displacement: ArrayLike | None = None,
    order: int = 1,
    fill: float | None = ...,
    n_threads: int = 1,
) -> NDArray[np.float32]: ...
