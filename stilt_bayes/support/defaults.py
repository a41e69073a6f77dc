"""Defaults that may give way to the data, unlike the same value when a user asks for it."""


class Default:
    """Marks the default value of a parameter."""


class DefaultCount(int, Default):
    """A number that stands as a default."""


class DefaultName(str, Default):
    """A name that stands as a default."""
