"""Selection and resampling against plain NumPy, and what they cost."""

import dask
import numpy as np
import pytest
from dask.callbacks import Callback
from hypothesis import given, settings
from hypothesis import strategies as st

import dask_rare as dr
from dask_rare.engine import resampling, selection
from dask_rare.engine.population import split
from dask_rare.engine.run import Goal, Run
from dask_rare.engine.task import Block
from dask_rare.models.subject import Question

EVENT = dr.Model(lambda x: x[:, 0], 1) > 3
quick = settings(max_examples=150, deadline=None, derandomize=True)
seeds = st.integers(0, 2**32)


def new_run():
    return Run(Question("probability", EVENT), Goal(), 0, None)


def populate(run, sizes, **fields):
    def cut(task):
        return Block(**{name: x[task.start : task.start + task.size] for name, x in fields.items()})

    return run.map(cut, sizes)[0]


def block_sizes(largest):
    sizes = st.sampled_from([0, 1, 2]) | st.integers(0, 300) | st.integers(0, largest)
    return st.lists(sizes, min_size=1, max_size=6).filter(sum)


def scores(kind, n, rng):
    values = rng.standard_normal(n)
    return {
        "smooth": values,
        "sorted": np.sort(values),
        "ties": np.round(values),
        "some ties": np.round(values, 3),
        "constant": np.ones(n),
        "infinite": np.where(np.abs(values) > 1, np.copysign(np.inf, values), values),
    }[kind]


kinds = st.sampled_from(["smooth", "sorted", "ties", "some ties", "constant", "infinite"])


@quick
@given(block_sizes(40_000), kinds, st.floats(0, 1), st.none() | st.floats(0.01, 0.99), seeds)
def test_selection_is_exact(sizes, kind, place, hint, seed):
    values = scores(kind, sum(sizes), np.random.default_rng(seed))
    blocks, rank = np.split(values, np.cumsum(sizes)[:-1]), 1 + int(place * (len(values) - 1))
    sketches = None
    if hint is not None:  # a hint that is right, or one that is not
        top = hint if seed % 2 else min(max(place, 0.01), 0.99)
        sketches = [selection.sketch_near(block, top, len(blocks)) for block in blocks]
    run = new_run()
    cut = run.select(populate(run, sizes, score=values), "score", rank, sketches)
    assert cut.value == np.sort(values)[-rank]
    assert cut.above.tolist() == [(block > cut.value).sum() for block in blocks]
    assert cut.equal.tolist() == [(block == cut.value).sum() for block in blocks]


@pytest.mark.parametrize("size", [10_000, 2_000_000])
def test_selection_traffic_does_not_grow_with_the_blocks(size):
    blocks = np.random.default_rng(0).standard_normal((2, size))
    sent = []

    def resketch(low, high):
        sketches = [selection.sketch(b, low, high, selection.MOST_GATHERED) for b in blocks]
        sent.append(sum(len(sketch.marks) for sketch in sketches))
        return sketches

    cut = selection.select(size // 5, [selection.sketch(b) for b in blocks], resketch)
    assert cut.above.sum() == size // 5 - 1
    assert 0 < sum(sent) <= 2 * selection.MOST_GATHERED


def test_a_good_hint_needs_no_second_pass():
    blocks = np.random.default_rng(0).standard_normal((8, 100_000))
    sketches = [selection.sketch_near(block, 0.1, len(blocks)) for block in blocks]
    cut = selection.select(80_000, sketches, lambda low, high: pytest.fail("a second pass"))
    assert cut.value == np.sort(blocks, axis=None)[-80_000]


@quick
@given(
    block_sizes(300),
    st.sampled_from(["mask", "mild", "wild"]),
    st.integers(1, 400),
    st.integers(40, 400),
    seeds,
)
def test_resampling_is_systematic(sizes, kind, n, block, seed):
    rng, count = np.random.default_rng(seed), sum(sizes)
    alive = rng.random(count) < rng.random()
    alive[rng.integers(count)] = True
    spread = {"mask": 0, "mild": 1, "wild": 30}[kind]
    logs = np.where(alive, spread * rng.standard_normal(count) - 2000, -np.inf)
    weights, offset = alive if kind == "mask" else logs, rng.random()
    rows = np.arange(count)
    population = populate(new_run(), sizes, row=rows, pair=np.c_[rows, -rows], weight=weights)
    totals = [resampling.log_total(part) for part in np.split(weights, np.cumsum(sizes)[:-1])]
    drawn = resampling.resample(
        population,
        lambda part: part["weight"],
        np.array(totals),
        split(n, block),
        offset,
        dask.persist,
    )
    cumulative = np.cumsum(np.exp(logs - logs.max()))
    expected = np.searchsorted(cumulative / cumulative[-1], (np.arange(n) + offset) / n, "right")
    assert drawn["row"].chunks == (split(n, block),)
    assert drawn["pair"].compute().tolist() == np.c_[expected, -expected].tolist()


class Counter(Callback):
    tasks = reads = 0

    def _start(self, graph):
        self.reads += sum(len(getattr(node, "dependencies", ())) for node in graph.values())

    def _pretask(self, key, graph, state):
        self.tasks += 1


@pytest.mark.parametrize("blocks", [8, 128])
def test_tasks_per_level_are_linear_in_the_blocks(blocks):
    with Counter() as counter:
        result = dr.estimate(EVENT, dr.Splitting(300 * blocks), chunks=300, seed=0)
    work = blocks * len(result.levels)
    assert work <= counter.tasks <= 3 * work
    assert counter.reads <= 6 * work
