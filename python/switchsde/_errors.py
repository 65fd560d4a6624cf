"""The package's one error and one warning."""


class InputError(ValueError):
    """Data, a file or an option that cannot be used. The message names the cause and the remedy."""


class FitWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""
