"""Bytes to tables and named arrays, a format in each file. Nothing here knows what a run is."""
