"""Calls of a user's own function, whose faults must not cost the pulse that was found."""

from collections.abc import Callable

import numpy as np

from . import checks


class UserFunctionError(ValueError):
    """`amps` is the best pulse so far, and `result` its result if that could still be checked."""

    amps: np.ndarray | None = None
    result: object = None

    def __str__(self) -> str:
        kept = " The best pulse so far is in this error's amps, which init_amps takes."
        return super().__str__() + ("" if self.amps is None else kept)


def with_pulse(error: Exception, amps: np.ndarray, result: object) -> Exception:
    """The same error, which now carries the best pulse so far."""
    vars(error).update(amps=amps, result=result)
    if not isinstance(error, UserFunctionError):
        error.add_note("The best pulse so far is in this error's result, which init_amps takes.")
    return error


def called(name: str, function: Callable[..., object], *arguments: object) -> object:
    try:
        return function(*arguments)
    except UserFunctionError:
        raise
    except Exception as error:  # the user's own code
        raise UserFunctionError(f"{name} raised {error!r}. Mend it.") from error


def real_values(name: str, given: object, shape: tuple[int, ...], wanted: str) -> np.ndarray:
    """What the function `name` returned. An imaginary part that is only rounding is dropped."""
    try:
        values = np.asarray(given)
    except ValueError:  # ragged
        values = np.asarray(None)
    if values.dtype.kind not in "biufc" or values.shape != shape:
        found = f"shape {values.shape}" if values.dtype.kind != "O" else checks.brief(given)
        raise UserFunctionError(f"{name} must return {wanted}, but returned {found}.")
    if not np.isfinite(values).all():
        raise UserFunctionError(
            f"{name} returned NaN or infinity. Make it finite for all that the search may try."
        )
    if values.dtype.kind == "c" and (abs(values.imag) > 1e-12 * (1 + abs(values))).any():
        raise UserFunctionError(f"{name} returned a complex number. Take its real part or its abs.")
    return values.real.astype(float)
