"""Our versions of NumPy's functions. Importing a module here enters them in the dispatch tables."""

from minippl.graph.numpy_calls import (
    arranging,
    entry,
    numerical,
    products,
    reducing,
    sparse,
    ufuncs,
)

__all__ = ["arranging", "entry", "numerical", "products", "reducing", "sparse", "ufuncs"]
