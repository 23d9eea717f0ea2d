"""The errors and the warning that the library raises."""


class RareError(Exception):
    """Base of every error that is not a bad argument."""


class ModelError(RareError):
    """The user's code raised, or returned something unusable.

    ``frames`` holds the traceback of the user's own code as text, if it raised.
    """

    def __init__(self, message: str, frames: str = "") -> None:
        super().__init__(message)
        self.frames = frames


class CheckpointError(RareError):
    """A checkpoint cannot be read, written or resumed."""


class RareWarning(UserWarning):
    """Something that bears on how far a result can be trusted, or on how the run went."""
