"""The package's version, and the record of what made a result."""

import importlib
import platform

__version__ = "0.1.0"

_LIBRARIES = ("JAX", "NumPyro", "NumPy", "SciPy")  # whose arithmetic a result depends on


def versions() -> dict[str, str]:
    """Of this package, of Python, and of the libraries that do its arithmetic."""
    libraries = {name: importlib.import_module(name.lower()).__version__ for name in _LIBRARIES}
    return {"stilt_bayes": __version__, "Python": platform.python_version(), **libraries}


def provenance(seed: int, **facts: object) -> dict[str, object]:
    """The settings that a result keeps for the report's methods. Earlier formats lack them."""
    return {"provenance": {"seed": int(seed), "versions": versions(), **facts}}
