"""What a run returns, and the formats in which it is stored."""
