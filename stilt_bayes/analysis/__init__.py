"""Uncertain inputs: which of them matter, what they do to the output, and where to run next."""
