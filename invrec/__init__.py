"""Recognize flat objects from any viewpoint, after Adler's "General Theory of Image Normalization".

The names in ``__all__``, listed in ``__init__.pyi``, are the public API. The submodules are not.
"""

import lazy_loader

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without scikit-learn.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
