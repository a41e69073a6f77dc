"""Whether a calibration can be trusted, and what to do if not."""
