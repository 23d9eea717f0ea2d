"""Comparing something random with a number makes an event."""

from typing import Any, Generic, NoReturn, TypeVar

from dask_rare import checks

E = TypeVar("E")


class Comparable(Generic[E]):
    __array_ufunc__ = None  # so that `np.float64(3) < model` comes to us

    def _event(self, relation: str, threshold: float) -> E:
        raise NotImplementedError

    def _compared(self, relation: str, other: Any) -> E:
        return self._event(relation, checks.number("threshold", other))

    def __gt__(self, other: Any) -> E:
        return self._compared(">", other)

    def __ge__(self, other: Any) -> E:
        return self._compared(">=", other)

    def __lt__(self, other: Any) -> E:
        return self._compared("<", other)

    def __le__(self, other: Any) -> E:
        return self._compared("<=", other)

    def __ror__(self, other: Any) -> NoReturn:  # Python reads `a > 1 | b < 2` as `a > (1 | b) < 2`
        raise TypeError("Put each comparison in parentheses: (a > 1) | (b < 2).")

    __rand__ = __ror__
