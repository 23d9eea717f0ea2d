"""Four processes, and an event of each to run as ``dask_rare.examples.processes:NAME``."""

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.process import Process


def _first(x: Array, t: Array) -> Array:
    return x[:, 0]


def brownian_bridge(steps: int = 1000, barrier: float | None = None) -> Process:
    """A Brownian bridge from 0 to 0 over one unit of time, by its exact transitions.

    With ``barrier``, the importance function is the logarithm of the probability that the
    continuous bridge goes on to reach it. The problem is that of Jacquemart-Tomi, Morio and Le
    Gland (2013).
    """

    def step(x: Floats, t: Array, rng: np.random.Generator) -> Floats:
        shrink = 1 - 1 / (steps - t[:, None])
        return shrink * x + np.sqrt(shrink / steps) * rng.standard_normal(x.shape)

    def importance(x: Floats, t: Array) -> Floats:
        assert barrier is not None
        return -2 * barrier * (barrier - x[:, 0]) / (1 - t / steps)

    guide = None if barrier is None else importance
    return Process(0.0, step, _first, horizon=steps, importance=guide)


def tandem_queues(arrival: float = 1.0, first: float = 4.0, second: float = 2.0) -> Process:
    """Two queues in a row, from one customer until both are empty, scored by the second's length.

    The arguments are the rates of arrival and of the two services. A step is one arrival or
    service.
    """
    moves = np.array([[1, 0], [-1, 1], [0, -1]])

    def step(x: Array, t: Array, rng: np.random.Generator) -> Array:
        up_to_first = arrival + first * (x[:, 0] > 0)
        draw = rng.random(len(x)) * (up_to_first + second * (x[:, 1] > 0))
        return x + moves.take(np.add(draw >= arrival, draw >= up_to_first, dtype=int), axis=0)

    def empty(x: Array, t: Array) -> Array:
        return x[:, 0] + x[:, 1] == 0

    return Process(np.array([1, 0]), step, lambda x, t: x[:, 1], stop=empty)


def double_well(temperature: float = 0.05, time_step: float = 0.01) -> Process:
    """Overdamped Langevin motion in the potential ``(x² - 1)²``, by Euler steps.

    It starts at -0.9 and stops on falling back to the bottom of the left well, at -1.
    """
    noise = np.sqrt(2 * temperature * time_step)

    def step(x: Floats, t: Array, rng: np.random.Generator) -> Floats:
        return x - 4 * time_step * x * (x * x - 1) + noise * rng.standard_normal(x.shape)

    return Process(-0.9, step, _first, stop=lambda x, t: x[:, 0] <= -1)


def aircraft(
    miss: float = 12.0, gust: float = 0.15, memory: float = 5.0, separation: float = 5.0
) -> Process:
    """Two aircraft at one height on tracks that cross at right angles, for 20 minutes in 200 steps.

    The state is the position of one relative to the other, in nautical miles and known at first to
    0.2, and the difference of the winds that they meet, in miles a minute. Each part of that
    difference is an Ornstein-Uhlenbeck process from 0, with standard deviation ``gust``, which
    forgets in ``memory`` minutes. In still air they pass ``miss`` miles apart after 15 minutes. The
    score is their distance, which says little until then. The importance function is roughly the
    logarithm of the probability that they will pass within ``separation``.
    """
    minutes, passing, closing = 0.1, 15.0, 8.0 * np.sqrt(2)
    fade = np.exp(-minutes / memory)

    def start(n: int, rng: np.random.Generator) -> Floats:
        position = np.array([closing * passing, miss]) + 0.2 * rng.standard_normal((n, 2))
        return np.hstack([position, np.zeros((n, 2))])

    def step(x: Floats, t: Array, rng: np.random.Generator) -> Floats:
        x[:, 0] += minutes * (x[:, 2] - closing)
        x[:, 1] += minutes * x[:, 3]
        x[:, 2:] = fade * x[:, 2:] + gust * np.sqrt(1 - fade**2) * rng.standard_normal((len(x), 2))
        return x

    def distance(x: Floats, t: Array) -> Floats:
        return np.hypot(x[:, 0], x[:, 1])

    def importance(x: Floats, t: Array) -> Floats:
        left = np.maximum(x[:, 0], 0) / closing
        kept = -np.expm1(-left / memory)
        gap = np.maximum(np.abs(x[:, 1] + x[:, 3] * memory * kept) - separation, 0)
        variance = (gust * memory) ** 2 * (2 * left / memory - 2 * kept - kept**2)
        return -(gap**2) / (2 * variance + 1e-6)

    def past(x: Floats, t: Array) -> Array:
        return x[:, 0] < -separation

    return Process(start, step, distance, horizon=200, stop=past, importance=importance)


#: 7.562e-9: a bridge watched at 100 steps reaches 3.
bridge_crossing = brownian_bridge(100) >= 3
#: 1.241763e-9: the second queue reaches 30 before both are empty.
queue_overflow = tandem_queues() >= 30
#: 1.045e-9: the particle reaches the bottom of the right well before that of the left.
well_transition = double_well() >= 1
#: 1.10e-7: the aircraft come within 5 nautical miles of each other.
aircraft_conflict = aircraft() < 5
