"""From a checked problem to a verified pulse."""
