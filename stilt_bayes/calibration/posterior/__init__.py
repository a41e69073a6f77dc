"""What a calibration gives: the `Calibration`, and projections from it."""
