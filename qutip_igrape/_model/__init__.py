"""The physics: Hamiltonians, states and pulses, and their exact replay."""
