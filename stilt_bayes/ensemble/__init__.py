"""The checked data, whatever it came from: runs, their input space, columns, and observations."""
