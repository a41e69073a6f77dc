"""The loop of design, run, fit and calibrate; and running a program."""
