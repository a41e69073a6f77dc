"""The explorer: a page of sliders that calls an emulator or a calibration.

`explore.py` serves a `Page`, which has a `Dial` for each input and a `Panel` for each variable. The page asks
its `Scene` for a `Frame` at each move. There are two scenes: `Predictions` and `Forecasts`.
"""
