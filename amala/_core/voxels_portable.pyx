include "voxels.pxi"
