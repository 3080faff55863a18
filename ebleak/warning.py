"""The warning that users see."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class EbleakWarning(UserWarning):
    """A doubt about the input that does not stop the work."""


def warn(message: str) -> None:
    """Issue an EbleakWarning, which names the doubt and what would settle it."""
    warnings.warn(message, EbleakWarning, stacklevel=3)


@contextmanager
def noted() -> Iterator[list[str]]:
    """Yield a list that gathers the text of each of our warnings, which are still shown."""
    texts: list[str] = []
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, EbleakWarning) and str(message) not in texts:
            texts.append(str(message))
        usual(message, category, *place)

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        yield texts
