"""Files in: ensembles, points, observations and saved results.

Every format is decoded into a pandas or xarray object, and `Ensemble` recognises its layout.
"""
