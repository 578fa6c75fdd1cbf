"""The entry points: they convert and check the user's input, then run."""
