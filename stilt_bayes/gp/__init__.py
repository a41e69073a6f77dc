"""Gaussian-process numerics: pure JAX on arrays, with no labels.

Shapes use p for runs, n for times, m for inputs, c for kernel features and q for points.
"""
