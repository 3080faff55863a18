"""The warning that users see."""

import warnings


class EbleakWarning(UserWarning):
    """A doubt about the input that does not stop the work."""


def warn(message: str) -> None:
    """Issue an EbleakWarning, which names the doubt and what would settle it."""
    warnings.warn(message, EbleakWarning, stacklevel=3)
