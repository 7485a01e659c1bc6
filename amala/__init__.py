"""Statistical atlases of 2D and 3D images by stochastic EM with an anisotropic Langevin sampler."""

import lazy_loader as _lazy_loader

from amala import _pickles  # noqa: F401  (lets the pickles of older versions find their classes)
from amala._build import __version__  # noqa: F401

# Each public name is imported on first use, so that `import amala` costs next to nothing.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
