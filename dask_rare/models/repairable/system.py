"""A system of components that fail and are repaired, as a chain on the counts of failures."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Array
from dask_rare.models.chains.chain import MarkovChain
from dask_rare.models.chains.questions import Mission, Reaching, Renewal, inside
from dask_rare.models.repairable.paths import LikeliestPath
from dask_rare.models.repairable.rates import Groups, Rates

_FIELDS = ("count", "failure", "repair")


class RepairableSystem(MarkovChain):
    """Components that fail and are repaired at constant rates, starting with all of them working.

    It is a `MarkovChain` whose state is the number of failed components of each type.

    Parameters
    ----------
    components : dict or list
        For each type, a dict of its ``count``, the ``failure`` rate of each working component and
        the ``repair`` rate of each failed one.
    down : callable
        True where the system is down. With a dict of components it gets the ``(n,)`` failed counts
        of each type as a keyword argument; with a list it gets one ``(n, k)`` array.
    group_failures : list of (dict, rate), optional
        Shocks that fail so many components of each type at once, or as many as still work.
    group_repairs : list of (dict, rate), optional
        Repairs of so many components of each type at once, possible while that many have failed.
    crews : int, optional
        The most single repairs under way at once. Types listed earlier take crews from later ones.
    max_steps : int
        As for `MarkovChain`.

    Examples
    --------
    >>> import dask_rare as dr
    >>> pumps = {"pump": {"count": 2, "failure": 1e-6, "repair": 1.0}}
    >>> station = dr.RepairableSystem(pumps, down=lambda pump: pump == 2)
    >>> f"{dr.estimate(station.goes_down(), seed=1, progress=False).value:.3g}"
    '1e-06'
    >>> f"{dr.expectation(station.time_to_failure(), seed=1, progress=False).value:.3g}"
    '5e+11'
    """

    def __init__(
        self,
        components: Mapping[str, Mapping[str, float]] | Sequence[Mapping[str, float]],
        down: Callable[..., Any],
        *,
        group_failures: Iterable[tuple[Mapping[Any, int], float]] = (),
        group_repairs: Iterable[tuple[Mapping[Any, int], float]] = (),
        crews: int | None = None,
        max_steps: int = 10_000,
    ) -> None:
        types = _types(components)
        self.names = tuple(types) if isinstance(components, Mapping) else None
        self.down = checks.function("down", down)
        counts, failure, repair = map(np.array, zip(*types.values(), strict=True))
        limits = dict(zip(types, counts.tolist(), strict=True))
        self._rates = Rates(
            counts,
            failure,
            repair,
            _groups("group_failures", group_failures, limits),
            _groups("group_repairs", group_repairs, limits),
            checks.size("crews", crews),
        )
        super().__init__(np.zeros_like(counts), self._rates, max_steps=max_steps)
        self._likeliest_path = LikeliestPath(self._rates, self._is_down)
        if self._is_down(self.start[None])[0]:
            raise ValueError(
                "down is true while everything works. Its arguments count the failed components."
            )

    def _is_down(self, x: Array) -> Array:
        """The rule ``down``, on ``(n, k)`` states."""
        return inside("down", self._rule, x)

    def _rule(self, x: Array) -> Any:
        if self.names is None:
            return self.down(x)
        return self.down(**dict(zip(self.names, x.T, strict=True)))

    def goes_down(self, *, within: float | None = None) -> Reaching | Mission:
        """The event that, after a first failure, the system is down before all works again.

        Parameters
        ----------
        within : float, optional
            A mission time. The event is then that the system is down at some moment before it,
            however often it is fully repaired on the way.

        Returns
        -------
        event
            For `estimate`.

        Examples
        --------
        >>> import dask_rare as dr
        >>> pumps = {"pump": {"count": 2, "failure": 1e-6, "repair": 1.0}}
        >>> station = dr.RepairableSystem(pumps, down=lambda pump: pump == 2)
        >>> f"{dr.estimate(station.goes_down(), seed=1, progress=False).value:.3g}"
        '1e-06'
        >>> f"{dr.estimate(station.goes_down(within=1000), seed=1, progress=False).value:.3g}"
        '2e-09'
        """
        if within is None:
            return self._down_in_a_cycle()
        ever = Reaching(self, self._is_down, None, "the system goes down", self._likeliest_path)
        return self._timed(ever, within)

    def _down_in_a_cycle(self) -> Reaching:
        title = "the system goes down in one cycle"
        return Reaching(self, self._is_down, self.start[None], title, self._likeliest_path)

    def time_to_failure(self) -> Renewal:
        """The time until the system is first down, for `expectation`.

        Its mean is estimated by regeneration. A cycle ends when the system is down or all works
        again, and its mean length is divided by the probability of `goes_down`.

        Returns
        -------
        cost
            For `expectation`, in the unit of time of the rates.

        Examples
        --------
        >>> import dask_rare as dr
        >>> pumps = {"pump": {"count": 2, "failure": 1e-6, "repair": 1.0}}
        >>> station = dr.RepairableSystem(pumps, down=lambda pump: pump == 2)
        >>> f"{dr.expectation(station.time_to_failure(), seed=1, progress=False).value:.3g}"
        '5e+11'
        """
        cycle = self.cost(per_time=1.0, until=lambda x: self._is_down(x) | ~x.any(axis=1))
        return Renewal(cycle, self._down_in_a_cycle())

    def __repr__(self) -> str:
        counts = self._rates.counts
        return f"RepairableSystem({counts.sum()} components of {len(counts)} types)"


def _types(components: Any) -> dict[Any, tuple[int, float, float]]:
    if isinstance(components, str) or not isinstance(components, Mapping | Sequence):
        raise TypeError(f"components must be a dict or a list, not {type(components).__name__}")
    is_named = isinstance(components, Mapping)
    listed = components.items() if isinstance(components, Mapping) else enumerate(components)
    if not components or (is_named and not all(isinstance(name, str) for name in components)):
        raise ValueError("components must hold at least one type, and names must be strings")
    types = {}
    for name, given in listed:
        what = f"components[{name!r}]"
        if not isinstance(given, Mapping) or set(given) != set(_FIELDS):
            raise ValueError(f"{what} must be a dict of {', '.join(_FIELDS)}, not {given!r:.80}")
        types[name] = (
            checks.whole(f"the count of {what}", given["count"]),
            checks.zero_or_positive(f"the failure rate of {what}", given["failure"]),
            checks.zero_or_positive(f"the repair rate of {what}", given["repair"]),
        )
    return types


def _groups(name: str, given: Any, limits: dict[Any, int]) -> Groups:
    rows, rates = [], []
    for group in given if isinstance(given, Iterable) else [given]:
        is_pair = isinstance(group, tuple | list) and len(group) == 2
        if not is_pair or not isinstance(members := group[0], Mapping) or not members:
            raise TypeError(f"{name} must list pairs ({{type: number}}, rate), not {group!r:.80}")
        for kind, number in members.items():
            if kind not in limits:
                raise ValueError(f"{name} names {kind!r}, which is none of {list(limits)}")
            if checks.whole(f"the number of {kind!r} in {name}", number) > limits[kind]:
                raise ValueError(f"{name} takes {number} of {kind!r}, of only {limits[kind]}")
        rows.append([int(members.get(kind, 0)) for kind in limits])
        rates.append(checks.zero_or_positive(f"a rate in {name}", group[1]))
    return Groups(np.array(rows, dtype=np.int64).reshape(-1, len(limits)), np.array(rates))
