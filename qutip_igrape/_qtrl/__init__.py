"""The plug-in for qutip-qtrl: the only place that knows its insides."""
