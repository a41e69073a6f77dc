"""The explorer: a page of sliders that calls the emulator."""
