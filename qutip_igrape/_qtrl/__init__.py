"""The plug-in for qutip-qtrl: the only place that knows its insides."""

import qutip_qtrl.pulseoptim  # noqa: F401  (all of qtrl, while the import stack is shallow)
