"""Libraries that only some users need."""

from importlib import import_module
from typing import Any

from switchsde._base.errors import InputError


def need(module: str, task: str, package: str = "'switchsde[formats]'") -> Any:
    """The module, or an error with the command that installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{task} needs {module.partition('.')[0]} ({error}); install it with: pip install {package}"
        ) from None
