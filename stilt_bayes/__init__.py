"""Emulate a slow simulator whose output is a series or a map, with uncertainty you can trust.

`__init__.pyi` lists the public names. Each is imported when it is first used, so that importing the
package is instant and loads neither JAX, Matplotlib nor ArviZ.
"""

import importlib

import lazy_loader

_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "archive":  # no export, but scripts written against ca78d89 import it from here
        return importlib.import_module(f"{__name__}.support.archive")
    return _public(name)
