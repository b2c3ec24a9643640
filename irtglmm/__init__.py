"""Item response and mixed models with casewise scores: DIF, robust SEs, Vuong tests and trees.

The names in ``__all__`` and the command line are the public interface. They are listed in
``__init__.pyi`` and imported on first use, so the import loads neither Numba nor Matplotlib.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
