"""Hashes of code and data, so that a stored result answers only the question that it was made for."""

import hashlib
from importlib.metadata import version

import numpy as np

from kmhe.sources import package_digest


def digest(*parts: object) -> str:
    """Arrays count by their contents, all else by its repr."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(repr(part.shape).encode())
            total.update(np.ascontiguousarray(part).data)
        else:
            total.update(repr(part).encode())
    return total.hexdigest()[:32]


# Taken at import, so that it describes the code that a long-lived worker has loaded.
CODE = package_digest()
LIBRARIES = {name: version(name) for name in ("numba", "numpy", "scipy")}
