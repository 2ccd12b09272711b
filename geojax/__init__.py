"""Geodetic network adjustment: an observation type is a JAX function, an estimator is a loss.

The public names are listed in `__init__.pyi`. Each loads on first use, so that `--help` never imports JAX.
"""

import lazy_loader as _lazy_loader

from geojax import _x64, process as _process

__version__ = "0.2.0"

_x64.enable()
_process.watch_forks()
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
