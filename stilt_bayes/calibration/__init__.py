"""Observations against an emulator: their likelihood, and the posterior of the inputs."""
