"""What a calibration samples: its parameters, their prior, and the likelihood with its reduction."""
