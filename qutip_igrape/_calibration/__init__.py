"""Learning a system's deviations from the readings of probe pulses."""
