"""Chooses the build of the voxel kernels that suits this processor. AMALA_SIMD overrides the choice."""

import os
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from amala._core.machine import instruction_sets

AVAILABLE = [name for name in instruction_sets() if find_spec(f"amala._core.voxels_{name}")]
INSTRUCTION_SET = os.environ.get("AMALA_SIMD") or AVAILABLE[0]
if INSTRUCTION_SET not in AVAILABLE:
    raise ImportError(f"AMALA_SIMD is {INSTRUCTION_SET!r}, but this machine runs only {', '.join(AVAILABLE)}")

if TYPE_CHECKING:
    from amala._core import voxels_portable as voxels
else:
    voxels = import_module(f"amala._core.voxels_{INSTRUCTION_SET}")

__all__ = ["AVAILABLE", "INSTRUCTION_SET", "voxels"]
