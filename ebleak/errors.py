"""The errors that users see."""


class EbleakError(Exception):
    """A fault that the user can mend. The message names the cause and the cure."""


class ConvergenceError(EbleakError):
    """An iterative solve that did not reach its tolerance. Every rank raises it."""
