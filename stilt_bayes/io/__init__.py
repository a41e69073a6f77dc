"""Files to objects and back. `formats` decodes a file, and `layout` finds the runs in it."""
