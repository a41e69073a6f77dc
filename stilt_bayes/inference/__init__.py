"""Inference for any of the NumPyro models: the mode, and the posterior."""
