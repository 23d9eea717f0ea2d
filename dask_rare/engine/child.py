"""The program of an isolated model's process: load the score, then call it on request.

It is run by its path and imports nothing of this package, so it starts as fast as the score loads.
"""

import pickle
import sys
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection

import cloudpickle


def _described(error: BaseException) -> tuple[str, str, str]:
    frames = traceback.format_exception(type(error), error, error.__traceback__.tb_next)  # type: ignore[union-attr]
    return type(error).__name__, str(error), "".join(frames)


def _serve(parent: Connection) -> None:
    sys.path[:], packed = parent.recv()
    try:
        score = pickle.loads(packed)
    except BaseException as error:
        parent.send(("raised", _described(error)))
        return
    parent.send(("ready", None))
    while True:
        arguments, keywords = parent.recv()
        try:
            reply = "returned", score(*arguments, **keywords)
        except BaseException as error:
            reply = "raised", _described(error)
        for stream in (sys.stdout, sys.stderr):  # this process ends by being killed
            with suppress(Exception):
                stream.flush()
        try:
            data = cloudpickle.dumps(reply)
        except Exception as error:
            data = pickle.dumps(("unusable", _described(error)))
        parent.send_bytes(data)


if __name__ == "__main__":
    with suppress(EOFError, ConnectionError):
        _serve(Connection(int(sys.argv[1])))
