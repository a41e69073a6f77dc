"""What is done with an emulator: validation, calibration, sensitivity, design, and many fits."""
