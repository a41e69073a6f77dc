"""History matching: the inputs that the observations do not rule out."""
