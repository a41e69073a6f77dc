"""Many fits at once: lists of ensembles, and grids cell by cell."""
