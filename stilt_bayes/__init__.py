"""Emulate a slow simulator whose output is a series or a map, with uncertainty you can trust.

`__init__.pyi` lists the public names. Each is imported when it is first used, so that importing the
package is instant and loads neither JAX, Matplotlib nor ArviZ.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
