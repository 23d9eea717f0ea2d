"""Processes on the integers, whose probabilities and hitting times are known exactly."""

import numpy as np

import dask_rare as dr


def position(x, t):
    return x[:, 0]


def gaussian_step(x, t, rng):
    return x + rng.standard_normal(x.shape)


def one_step(state, t, rng):
    """A walk downhill as a costly simulator would make it, with more in its state."""
    move = 1 if rng.random() < 0.3 else -1
    return state | {"height": state["height"] + move, "field": np.roll(state["field"], move)}


def simulator(step=one_step, **options):
    start = {"height": 0, "field": np.eye(2, 3, dtype=np.float32)}
    return dr.Process(start, step, lambda state, t: state["height"], vectorized=False, **options)


def walk(jumps, start=0, score=position, **options):
    """A random walk that jumps by each key of ``jumps`` with that probability."""
    sizes, edges = np.array(list(jumps)), np.cumsum(list(jumps.values()))[:-1]

    def step(x, t, rng):
        return x + sizes[edges.searchsorted(rng.random(x.shape))]

    return dr.Process(np.array([start]), step, score, **options)


def hitting_law(jumps, level, horizon, start=0, floor=-np.inf):
    """The chance that the walk first reaches ``level`` at each step, staying above ``floor``."""
    states = np.arange(int(max(floor + 1, start + horizon * min(*jumps, 0))), level)
    gaps = states[None, :] - states[:, None]
    moves = sum(chance * (gaps == size) for size, chance in jumps.items())
    leaves = sum(chance * (states + size >= level) for size, chance in jumps.items())
    now, law = (states == start).astype(float), [0.0]
    for _ in range(horizon):
        law.append(now @ leaves)
        now = now @ moves
    return np.array(law)
