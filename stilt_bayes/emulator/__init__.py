"""From runs to an `Emulator`, and from an emulator to labelled predictions."""
