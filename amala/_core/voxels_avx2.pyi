from amala._core.voxels_portable import *  # noqa: F403
