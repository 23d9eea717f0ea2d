"""Exact probabilities that a network falls apart, by means that share no code with the package."""

from collections import defaultdict
from fractions import Fraction

import numpy as np


def all_states(links, failure, terminals):
    """Every row of failed links that cuts the terminals apart, and the probability of each."""
    failure = np.broadcast_to(failure, len(links))
    failed = (np.arange(2 ** len(links))[:, None] >> np.arange(len(links)) & 1).astype(bool)
    apart = failed[is_apart(links, failed, terminals)]
    return apart, np.where(apart, failure, 1 - failure).prod(axis=1)


def is_apart(links, failed, terminals):
    """For each row of failed links, whether a flood from one terminal misses another."""
    wet = defaultdict(lambda: np.zeros(len(failed), dtype=bool))
    wet[terminals[0]][:] = True
    before = -1
    while (now := sum(map(np.count_nonzero, wet.values()))) > before:
        before = now
        for (a, b), is_down in zip(links, failed.T, strict=True):
            passes = (wet[a] | wet[b]) & (is_down == 0)
            wet[a], wet[b] = wet[a] | passes, wet[b] | passes
    return ~np.all([wet[terminal] for terminal in terminals], axis=0)


def by_contraction(links, terminals, works, fails, one=1.0):
    """The total weight of the cuts, deleting or contracting each link in the order given.

    ``works(weight, i)`` and ``fails(weight, i)`` carry a weight past link i. Graphs that become
    equal are merged, so the cost depends on how many nodes are half done at once.
    """
    last = {node: i for i, link in enumerate(links) for node in link}
    waiting, graphs, apart = set(terminals), {frozenset(): one}, 0 * one
    for i, link in enumerate(links):
        fresh = {node for node in link if all(node not in earlier for earlier in links[:i])}
        added = {(frozenset([node]), node in waiting) for node in fresh}
        waiting -= fresh
        done = {node for node in link if last[node] == i}
        apart, following = works(apart, i) + fails(apart, i), defaultdict(lambda: 0 * one)
        for groups, weight in graphs.items():
            groups = groups | added
            touched = {group for group in groups if not group[0].isdisjoint(link)}
            union = frozenset().union(*(nodes for nodes, _ in touched))
            fused = groups - touched | {(union, any(mark for _, mark in touched))}
            for graph, carried in ((groups, fails(weight, i)), (fused, works(weight, i))):
                if not waiting and sum(mark for _, mark in graph) == 1:
                    continue
                if any(mark and nodes <= done for nodes, mark in graph):
                    apart = apart + carried
                else:
                    key = frozenset((nodes - done, mark) for nodes, mark in graph if nodes - done)
                    following[key] = following[key] + carried
        graphs = following
    return apart


def unreliability(links, failure, terminals):
    """The probability, for a graph too large for `all_states`, with its links in a good order."""
    failure = np.broadcast_to(failure, len(links)).tolist()
    return by_contraction(
        links, terminals, lambda w, i: w * (1 - failure[i]), lambda w, i: w * failure[i]
    )


def cut_counts(links, terminals):
    """How many sets of 0, 1, 2, ... failed links cut the terminals apart."""
    one = np.array([1] + [0] * len(links), dtype=object)
    return by_contraction(
        links, terminals, lambda w, i: w, lambda w, i: np.roll(w, 1), one
    ).tolist()


def polynomial(counts, failure):
    """The reliability polynomial of `cut_counts` at one failure probability, rounded once."""
    q, links = Fraction(failure), len(counts) - 1
    return float(sum(count * q**k * (1 - q) ** (links - k) for k, count in enumerate(counts)))


def in_order(links):
    """Links between comparable nodes, sorted so that few nodes are half done at once."""
    return sorted(links, key=lambda link: (max(link), min(link)))


def random_links(rng, nodes, links):
    """A connected multigraph: a random tree, and further links between any two nodes."""
    tree = [(int(rng.integers(node)), node) for node in range(1, nodes)]
    more = [rng.choice(nodes, 2, replace=False).tolist() for _ in range(links - len(tree))]
    return tree + [tuple(link) for link in more]


def random_problem(rng, nodes, links):
    """Links, unequal failure probabilities on some scale, and two, several or all terminals."""
    lowest, highest = [(-2, -0.3), (-4, -1), (-12, -2), (-7, -6)][rng.integers(4)]
    count = [2, 2, 4, nodes][rng.integers(4)]
    terminals = rng.choice(nodes, count, replace=False).tolist()
    return random_links(rng, nodes, links), 10 ** rng.uniform(lowest, highest, links), terminals


def rails(count, length, along, across):
    """Rails from "s" to "t", tied by rungs. Weak rungs leave many cuts as likely as the best."""
    links, failure = [], []
    for step in range(length):
        for rail in range(count):
            before = (step - 1, rail) if step else "s"
            links.append((before, (step, rail) if step < length - 1 else "t"))
            failure.append(along)
            if rail and step < length - 1:
                links.append(((step, rail - 1), (step, rail)))
                failure.append(across)
    return links, failure, ["s", "t"]


def all_one_way_states(links, failure, weak, terminals, *, directed):
    """As `all_states`, from the first terminal, with a column too for each ``weak`` node."""
    failure = np.append(np.broadcast_to(failure, len(links)), list(weak.values()))
    failed = (np.arange(2 ** len(failure))[:, None] >> np.arange(len(failure)) & 1).astype(bool)
    is_up = defaultdict(lambda: True, zip(weak, ~failed[:, len(links) :].T, strict=True))
    wet = defaultdict(lambda: np.zeros(len(failed), dtype=bool))
    wet[terminals[0]] |= is_up[terminals[0]]
    for _ in {node for link in links for node in link}:
        for link, is_down in zip(links, failed.T, strict=False):
            for a, b in [link] if directed else [link, link[::-1]]:
                wet[b] |= wet[a] & ~is_down & is_up[b]
    apart = failed[~np.all([wet[terminal] for terminal in terminals], axis=0)]
    return apart, np.where(apart, failure, 1 - failure).prod(axis=1)
