"""The Hamiltonian as arrays: its terms, its pulses, its lines and its ensembles."""
