"""Recover the vertex centrality of a network from first-passage times seen at a few vertices.

``__init__.pyi`` lists the public names. Each is imported on first use, so that the command line starts without JAX.
"""

import lazy_loader

__version__ = "0.4.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
