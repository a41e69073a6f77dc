"""The distribution of all the output at any inputs: all that an analysis sees of an emulator."""
