"""Observations against an emulator: their likelihood, the posterior, and history matching."""
