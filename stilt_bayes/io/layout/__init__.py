"""Which rows, columns, variables and files are runs, inputs and times. Guesses become notes."""
