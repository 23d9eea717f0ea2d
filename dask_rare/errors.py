"""The errors and the warning that the library raises."""


class RareError(Exception):
    """Base of every error that is not a bad argument.

    Bad arguments raise `ValueError` or `TypeError`.

    Examples
    --------
    >>> import dask_rare as dr
    >>> issubclass(dr.ModelError, dr.RareError), issubclass(dr.CheckpointError, dr.RareError)
    (True, True)
    """


class ModelError(RareError):
    """The user's code raised, or returned something unusable.

    Parameters
    ----------
    message : str
        What went wrong and, where known, at which point.
    frames : str, optional
        The traceback of the user's own code, if it raised. It is kept as the attribute ``frames``.

    Examples
    --------
    >>> import dask_rare as dr
    >>> broken = dr.Model(lambda x: x[:, 0] * float("nan"), 1)
    >>> try:
    ...     dr.estimate(broken > 3, seed=1, progress=False)
    ... except dr.ModelError as error:
    ...     print(str(error).partition(" at ")[0])
    The score returned NaN
    """

    def __init__(self, message: str, frames: str = "") -> None:
        super().__init__(message)
        self.frames = frames


class CheckpointError(RareError):
    """A checkpoint cannot be read, written or resumed.

    Examples
    --------
    >>> import tempfile
    >>> import dask_rare as dr
    >>> with tempfile.TemporaryDirectory() as empty:
    ...     try:
    ...         dr.load(empty)
    ...     except dr.CheckpointError as error:
    ...         print(str(error).partition(" at ")[0])
    There is no checkpoint
    """


class RareWarning(UserWarning):
    """Something that bears on how far a result can be trusted, or on how the run went.

    A run's warnings are also kept in ``Result.warnings``.

    Examples
    --------
    >>> import warnings
    >>> import dask_rare as dr
    >>> event = dr.Model(lambda x: x[:, 0], 1) > 9
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = dr.estimate(event, dr.MonteCarlo(1000), seed=1, progress=False)
    >>> result.status, any(one.category is dr.RareWarning for one in caught)
    ('not_reached', True)
    """
