"""A variable on the page: its value at a time and a place that can be chosen, its curves and its maps."""
