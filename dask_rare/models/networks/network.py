"""A network whose links, and perhaps nodes, fail independently."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Array, Floats
from dask_rare.models.networks.events import Disconnection, Unreachable

Link = tuple[Any, ...]


class Network:
    """Nodes joined by links, each of which fails independently of the others.

    Parameters
    ----------
    links : NetworkX graph or iterable of node pairs
        A graph or multigraph. Any hashable value names a node. A repeated pair is a
        parallel link; a link from a node to itself has no effect.
    failure : float, sequence of float, mapping or str
        The probability that a link fails, from 0 to 1: one for all, one per link in order, a
        mapping from node pairs in either order, or the name of the graph's edge attribute. For a
        multigraph, a mapping may also have the keys ``(a, b, key)``.
    directed : bool, optional
        Whether a link ``(a, b)`` leads only from ``a`` to ``b``. A mapping's pairs must then be in
        that order. By default, whether ``links`` is a directed graph.
    node_failure : float, mapping or str, optional
        The probability that a node fails, and passes nothing on: one for all, a mapping from those
        that can fail, or the name of the graph's node attribute.

    Attributes
    ----------
    nodes, links : tuple
        In the order given. The links are the columns of ``result.samples()``.
    failure : ndarray
        Each link's probability of failing.

    Examples
    --------
    >>> import dask_rare as dr
    >>> ring = dr.Network([("a", "b"), ("b", "c"), ("c", "a")], failure=1e-6)
    >>> ring.disconnected("a", "c")
    Event(a, c disconnected)
    """

    def __init__(
        self, links: Any, failure: Any, *, directed: bool | None = None, node_failure: Any = None
    ) -> None:
        graph = links if hasattr(links, "is_multigraph") else None
        if directed not in (None, True, False):
            raise TypeError(f"directed must be True or False, not {directed!r:.80}")
        self._is_directed = bool(directed) if graph is None else graph.is_directed()
        if graph is None:
            self.links = _pairs(links)
            if isinstance(links, set | frozenset) and np.ndim(failure):
                raise TypeError("A set of links has no order: give failure as a mapping")
            nodes = [node for link in self.links for node in link]
        elif directed not in (None, self._is_directed):
            raise ValueError(
                f"directed={directed} contradicts the graph. Leave it out, and pass "
                "graph.to_directed() or graph.to_undirected()."
            )
        else:
            self.links = tuple(graph.edges(keys=True) if graph.is_multigraph() else graph.edges())
            nodes = list(graph.nodes)
        self.nodes = tuple(dict.fromkeys(nodes))
        if len(self.nodes) < 2 or not self.links:
            raise ValueError("links must hold at least one link and two nodes")
        given = _per_link(self.links, failure, graph, self._is_directed)
        self.failure = _probabilities("failure of the link", self.links, given)
        given = _per_node(self.nodes, node_failure, graph)
        self._node_failure = _probabilities("node_failure of", self.nodes, given)

    def disconnected(self, *terminals: Hashable) -> Disconnection:
        """The event that the working links do not join all of ``terminals``.

        Parameters
        ----------
        *terminals : hashable
            Two or more different nodes. By default, all nodes. One that fails is cut off. With
            directed links, the event is that the first cannot reach all the others; or, if it is
            the only one, all nodes.

        Returns
        -------
        event
            For `estimate`. Its samples have a column per link and then per node that can fail,
            which is 1 where that has failed.

        Examples
        --------
        >>> import dask_rare as dr
        >>> ring = dr.Network([("a", "b"), ("b", "c"), ("c", "a")], failure=1e-6)
        >>> f"{dr.estimate(ring.disconnected('a', 'c'), seed=1, progress=False).value:.0e}"
        '2e-12'
        """
        numbers = {node: number for number, node in enumerate(self.nodes)}
        for terminal in terminals:
            if not _is_hashable(terminal):
                raise TypeError(
                    f"A terminal must be a node, not {type(terminal).__name__}. "
                    "For several, write disconnected(*terminals)."
                )
            if terminal not in numbers:
                some = _some([repr(node) for node in self.nodes])
                raise ValueError(f"The terminal {terminal!r} is not among the nodes: {some}")
        if self._is_directed and not terminals:
            raise ValueError("With directed links, name the source first: disconnected(source)")
        is_all = len(terminals) == self._is_directed
        chosen = sorted({numbers[node] for node in (self.nodes if is_all else terminals)})
        if len(chosen) < 2:
            raise ValueError("Give at least two different terminals, or none to mean all nodes")
        ends = np.array([[numbers[link[0]], numbers[link[1]]] for link in self.links])
        marked = np.isin(np.arange(len(self.nodes)), chosen)
        which = _some([_label(self.nodes[i]) for i in chosen]) if terminals else "network"
        names = _names(self.links)
        if not (self._is_directed or self._node_failure.any()):
            return Disconnection(ends, self.failure, marked, names, f"{which} disconnected")
        if not self._is_directed:
            return self._unreachable(ends, chosen[0], marked, f"{which} disconnected")
        source = numbers[terminals[0]]
        others = "every node" if is_all else _some([_label(x) for x in terminals[1:]])
        return self._unreachable(
            ends, source, marked, f"{_label(terminals[0])} cannot reach {others}"
        )

    def _unreachable(self, ends: Array, source: int, marked: Array, title: str) -> Unreachable:
        """With a new exit for each node that can fail, from which its links leave."""
        links, weak = np.arange(len(ends)), np.flatnonzero(self._node_failure)
        if not self._is_directed:
            ends, links = np.vstack([ends, ends[:, ::-1]]), np.tile(links, 2)
        exits = np.arange(len(self.nodes))
        exits[weak] = len(self.nodes) + np.arange(len(weak))
        tails, heads = np.append(exits[ends[:, 0]], weak), np.append(ends[:, 1], exits[weak])
        parts = np.append(links, len(self.links) + np.arange(len(weak)))
        failure = np.append(self.failure, self._node_failure[weak])
        names = _names(
            self.links, "->" if self._is_directed else "-", [self.nodes[i] for i in weak]
        )
        arcs, marked = (np.column_stack([tails, heads]), parts), np.append(marked, marked[weak])
        return Unreachable(arcs, failure, source, marked, names, title)

    def __repr__(self) -> str:
        return f"Network({len(self.nodes)} nodes, {len(self.links)} links)"


def _some(labels: list[str]) -> str:
    return ", ".join(labels if len(labels) <= 5 else [*labels[:4], "...", labels[-1]])


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _label(node: Any, spell: Callable[[Any], str] = str) -> str:
    """``node`` in words that do not depend on the order of hashes."""
    if isinstance(node, frozenset):
        return "{" + ", ".join(sorted(_label(part, spell) for part in node)) + "}"
    if type(node) is tuple:
        return "(" + ", ".join(_label(part, spell) for part in node) + ")"
    return spell(node)


def _listed(values: Any) -> list[Any]:
    if isinstance(values, set | frozenset):
        return sorted(values, key=lambda value: _label(value, repr))
    return values.tolist() if isinstance(values, np.ndarray) else list(values)


def _pairs(links: Any) -> tuple[Link, ...]:
    if isinstance(links, str) or not isinstance(links, Iterable):
        raise TypeError(
            f"links must be a NetworkX graph or a list of node pairs, not {type(links).__name__}"
        )
    pairs = []
    for link in _listed(links):
        is_group = isinstance(link, Iterable) and not isinstance(link, str | bytes)
        pair = tuple(_listed(link)) if is_group else ()
        if len(pair) != 2:
            raise ValueError(f"links must be pairs of nodes, but one is {link!r}")
        if not _is_hashable(pair):
            raise TypeError(f"The nodes in links must be hashable, unlike those of {link!r}")
        if any(node != node for node in pair):
            raise ValueError(f"A node in links must not be NaN, as in {link!r}")
        pairs.append(pair)
    return tuple(pairs)


def _per_node(nodes: tuple[Any, ...], failure: Any, graph: Any) -> list[Any]:
    if isinstance(failure, str):
        if graph is None:
            raise TypeError("node_failure can name an attribute only if links is a NetworkX graph")
        if not any(failure in graph.nodes[node] for node in nodes):
            raise ValueError(f"node_failure: no node has the attribute {failure!r}")
        return [graph.nodes[node].get(failure, 0.0) for node in nodes]
    if isinstance(failure, Mapping):
        if unknown := failure.keys() - set(nodes):
            raise ValueError(f"node_failure has a value for {unknown.pop()!r}, which is not a node")
        return [failure.get(node, 0.0) for node in nodes]
    return [0.0 if failure is None else checks.number("node_failure", failure)] * len(nodes)


def _per_link(links: tuple[Link, ...], failure: Any, graph: Any, is_directed: bool) -> list[Any]:
    if isinstance(failure, str):
        if graph is None:
            raise TypeError("failure can name an edge attribute only if links is a NetworkX graph")
        for link in links:
            if failure not in graph.edges[link]:
                raise ValueError(f"failure: the link {link!r} has no attribute {failure!r}")
        return [graph.edges[link][failure] for link in links]
    if isinstance(failure, Mapping):
        return _looked_up(links, failure, is_directed)
    if isinstance(failure, set | frozenset):
        raise TypeError("failure must be in the order of the links, which a set is not")
    if not isinstance(failure, Iterable) or getattr(failure, "ndim", 1) == 0:
        return [checks.number("failure", failure)] * len(links)
    if len(values := list(failure)) != len(links):
        raise ValueError(f"failure has {len(values)} values for {len(links)} links")
    return values


def _looked_up(links: tuple[Link, ...], failure: Mapping[Any, Any], is_directed: bool) -> list[Any]:
    """Each link's value under its most specific key: with its multigraph key, then as given."""
    values, known = [], set()
    for a, b, *key in links:
        spellings = [(a, b, *key), (b, a, *key), (a, b), (b, a), frozenset((a, b))]
        spellings = [(a, b, *key), (a, b)] if is_directed else spellings
        given = [spelling for spelling in spellings if spelling in failure]
        if not given:
            raise ValueError(f"failure has no value for the link {(a, b, *key)!r}")
        values.append(failure[given[0]])
        known.update(given)
    for key in failure:
        if key not in known:
            raise ValueError(f"failure has a value for {key!r}, which is not a link")
    return values


def _probabilities(what: str, links: tuple[Any, ...], values: list[Any]) -> Floats:
    checked = np.empty(len(links))
    for index, (link, value) in enumerate(zip(links, values, strict=True)):
        checked[index] = checks.number(name := f"{what} {link!r}", value)
        if not 0 <= checked[index] <= 1:
            raise ValueError(f"{name} must be from 0 to 1, not {value}")
    checked.setflags(write=False)
    return checked


def _names(links: tuple[Link, ...], joint: str = "-", nodes: Iterable[Any] = ()) -> tuple[str, ...]:
    """``a-b``, and ``a-b#2`` for the second link that reads the same; then the ``nodes``."""
    names, seen = [], Counter[str]()
    for name in [*(f"{_label(a)}{joint}{_label(b)}" for a, b, *_ in links), *map(_label, nodes)]:
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return tuple(names)
