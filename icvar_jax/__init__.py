"""Risk-averse online planning in POMDPs with Iterated CVaR.

The public API is listed in `__init__.pyi`. Names load on first use, so that the command line can
print its help without importing JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
