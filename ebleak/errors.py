"""The error that users see."""


class EbleakError(Exception):
    """A fault that the user can mend. The message names the cause and the cure."""
