"""The package's one error and one warning."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Data, a file or an option that cannot be used. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""


@contextmanager
def as_input_error() -> Iterator[None]:
    """For calls of the core on a given model, where a failure can only come from what was given."""
    try:
        yield
    except InputError:
        raise
    except (FloatingPointError, ValueError) as error:
        raise InputError(f"{str(error)[:200]}; check the units of the model and of the recording") from None


@contextmanager
def overflow_named() -> Iterator[None]:
    """For a fit, where the model that overflows is one that the search reached."""
    try:
        yield
    except FloatingPointError:
        raise InputError(
            "the search ended at a model that overflows, so these data are far from any that the options "
            "allow; look for wild samples or recordings, or give a start"
        ) from None
