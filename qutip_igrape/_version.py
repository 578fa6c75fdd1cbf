"""The version, and the hook through which ``qutip.about()`` lists it."""

__version__ = "0.2.0"


def version() -> tuple[str, str]:
    return "qutip-igrape", __version__
