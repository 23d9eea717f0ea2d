"""One weighted ensemble (Huber and Kim, 1996), which is an independent, unbiased replicate.

All particles step together. One that meets the event adds its weight to the estimate. Now and then
each is replaced by a random number of copies, and its weight is divided by the mean of that number.
So the estimate is unbiased however those means were chosen.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.errors import ModelError
from dask_rare.results.estimates import Bound, Estimate
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling.ensemble import allocation, audit, forecasts, passages, slivers, tuning
from dask_rare.sampling.ensemble.allocation import Allocation, Lessons, Snapshot
from dask_rare.sampling.ensemble.ancestry import Tree
from dask_rare.sampling.ensemble.stretching import CELLS, EVERY, Stretched, cell_weights
from dask_rare.sampling.particles.tuning import PATIENCE
from dask_rare.stats import genealogy


@dataclass(frozen=True)
class Orders:
    """What a round's ensembles are told. A pilot has ``pilot_calls``, and checks the draws."""

    allocation: Allocation
    loose: tuple[str, ...]
    slivers: tuple[slivers.Sliver, ...]
    paths: int = 0
    pilot_calls: float = 0.0
    shows_levels: bool = False


@dataclass(frozen=True)
class Report:
    """``hits`` has rows ``[t, x]``. ``probes`` are those of `audit.probe`, for all steps."""

    estimate: Estimate
    calls: int
    steps: int
    best_score: float
    loose: set[str]
    probes: dict[str, Floats]
    slivers: tuple[slivers.Sliver, ...]
    levels: tuple[dict[str, Any], ...]
    lessons: Lessons | None
    forecasts: Floats | None
    hits: Sample | None
    whole: tuple[Floats, tuple[int, ...]] | None


class Ensemble:
    """About ``task.size`` particles, and fewer once little weight is left that could matter."""

    def __init__(self, task: Task, orders: Orders) -> None:
        self.task, self.event, self.orders = task, task.subject, orders
        self._times, self._horizon = allocation.table_times(self.event), self.event.process.horizon
        plan = orders.allocation
        self._source = Stretched(task.rng, set(orders.loose), plan.bin_width, plan.draws)
        self._floor, self._best = plan.floor, -math.inf
        self._tree = Tree(orders.paths, task.rng) if orders.paths and not task.index else None
        self._snapshots: list[Snapshot] = []
        self._probes: dict[str, Floats] = {}
        self._hits: list[Sample] = []
        self._by_family, self._peaks = np.zeros(genealogy.MOST_FAMILIES), np.zeros(2)
        self._now, self._stride, self._last, self._due = 0, 1.0, 0, 0
        self._source.begin(task.size, self._stretch_share, self._least)
        self.x = self.event.typed(self.event.starts(task.size, self._source))
        self.weights = self._source.ratios() / task.size
        # By particle: the depths and the cells of its most extreme step, as one number.
        self._extreme = np.zeros(task.size, dtype=np.int64)
        self._extremes: list[tuple[Array, Floats]] = [(self._extreme[:0], np.empty(0))]
        self._audit_calls = 0
        self._forecasts: Floats | None = None
        self._passages: passages.Passages | None = None
        self._source.slivers = list(orders.slivers)
        # By particle: its family, its ancestor's row in the last snapshot, and its row in the tree.
        self._family = genealogy.eve_indices(0, task.size, task.size)
        self._ancestor = self._row = np.arange(task.size)

    @property
    def _stretch_share(self) -> float:
        """Most near the start and near a final score, where one step can matter most."""
        horizon = self._horizon or math.inf
        nearest = min(self._now, horizon - 1 - self._now) if self.event.final else self._now
        usual = tuning.STRETCH / (max(nearest, 0) + tuning.STRETCH_DELAY)
        return max(
            usual, self.orders.allocation.jumps * min(tuning.JUMPS / horizon, tuning.MOST_JUMPS)
        )

    @property
    def _least(self) -> float:
        return tuning.DEEPEST * self._floor / (self._now + 1)

    def _clock(self, rows: int) -> Array:
        return np.full(rows, self._now)

    def run(self) -> Report:
        while self._drop_finished():
            if self._now >= self._due and not self._select():
                break
            if self._now == PATIENCE and not self._horizon:
                raise ModelError(f"The process has not stopped after {PATIENCE:,} steps.")
            self._source.begin(len(self.x), self._stretch_share, self._least)
            self.x = self.event.step(self.x, self._clock(len(self.x)), self._source, self.task)
            self.weights = self.weights * self._source.ratios()
            latest = self._source.depths * CELLS**tuning.LEARNT_CALLS + self._source.cells
            np.maximum(self._extreme, latest, out=self._extreme)
            self._now += 1
        return self._report()

    def _take(self, rows: Array) -> bool:
        self.x, self.weights = self.x.take(rows, axis=0), self.weights[rows]
        self._family, self._ancestor = self._family[rows], self._ancestor[rows]
        self._extreme = self._extreme[rows]
        if self._passages:
            self._passages.passed = self._passages.passed[rows]
        if self._tree:
            self._row = self._row[rows]
        return len(rows) > 0

    def _drop_finished(self) -> bool:
        """Count the hits. Whether any particle goes on."""
        event, t, is_over = self.event, self._clock(len(self.x)), self._now == self._horizon
        if self._tree:
            self._tree.grow(self.x, self._row)
            self._row = np.arange(len(t))
        ended = event.stopped(self.x, t)
        if is_over or not event.final:
            scores = event.score(self.x, t)
            self._best = max(self._best, top := float(scores.max()))
            if self.orders.shows_levels and not self.task.index:
                self._passages = self._passages or passages.Passages(
                    scores, self.weights, event.target
                )
                self._passages.note(scores, self.weights, self._family)
            if event.final and self.orders.pilot_calls and allocation.has_forecast(event):
                last = Snapshot(self._ancestor, t, scores, self.x, self.weights, scores)
                self._forecasts = forecasts.of_final_score(self._snapshots, last, scores)
            if top >= event.target:
                self._count(((scores >= event.target) & (self.weights > 0)).nonzero()[0])
                ended = ended | (scores >= event.target)
        return not is_over and (not ended.any() or self._take((~ended).nonzero()[0]))

    def _count(self, rows: Array) -> None:
        weights = self.weights[rows]
        np.add.at(self._by_family, self._family[rows], weights)
        self._extremes.append((self._extreme[rows], weights))
        if self._snapshots:
            np.add.at(self._snapshots[-1].credit, self._ancestor[rows], weights)
        if self._tree:
            self._tree.hit(rows, weights)
        ends = np.column_stack([self._clock(len(rows)), self.x[rows]]).astype(float)
        self._hits.append(Sample(ends, np.log(weights)))
        if self.orders.pilot_calls:
            self._floor = max(self._floor, float(self._by_family.sum()))

    def _select(self) -> bool:
        """Split and roulette. Whether any particle is left."""
        slot = int(np.searchsorted(self._times, self._now, "right")) - 1
        copies = self._due_copies(slot)
        is_off = (copies > tuning.WINDOW) | (copies < 1 / tuning.WINDOW)
        self._schedule(slot, float(is_off.mean()))
        copies = np.where(is_off, np.minimum(copies, tuning.MOST_COPIES), 1.0)
        copies *= min(self._affordable() / (copies.sum() or 1.0), 1.0)
        counts = (self.task.rng.random() + copies.cumsum()).astype(np.intp)
        counts[1:] -= counts[:-1].copy()
        rows = np.arange(len(copies)).repeat(counts)
        is_alive = self._take(rows)
        self.weights /= copies[rows]
        return is_alive

    def _due_copies(self, slot: int) -> Floats:
        plan, n = self.orders.allocation, len(self.x)
        directions = () if plan.directions is None else plan.directions[slot]
        tails = allocation.tail_weights(
            self.event, self.x, self._clock(n), self.weights, directions
        )
        thinness = 1 / (np.array([*tails.values()]) + self._floor)
        depths, features = np.log(thinness), np.array([*tails])
        shares = np.zeros((2, n))
        shares[0] = thinness.max(axis=0)
        if plan.density is not None:
            for feature, depth, thin in zip(features, depths, thinness, strict=True):
                shares[1] += plan.density[slot, feature].take(plan.bins(depth)) * thin
        if slot == len(self._snapshots):
            deepest = depths.max(axis=0)
            cells = features[depths.argmax(axis=0)] * tuning.DEPTH_BINS + plan.bins(deepest)
            is_needed = self.orders.pilot_calls or not self.event.final
            x = self.x.copy() if is_needed and allocation.has_forecast(self.event) else None
            self._snapshots.append(
                Snapshot(self._ancestor, cells, deepest, x, self.weights, np.zeros(n))
            )
            self._ancestor = np.arange(n)
            self._inspect(slot)
        shares *= self.weights
        self._peaks = np.maximum(self._peaks, shares.sum(axis=1))
        if not self._peaks[1]:
            return self.task.size * shares[0] / self._peaks[0]
        parts = np.array([tuning.DEFENSIVE, 1 - tuning.DEFENSIVE])
        return self.task.size * (parts / self._peaks) @ shares

    def _schedule(self, slot: int, churn: float) -> None:
        """Set the next selection, so that about `CHURN` of the particles will need it."""
        if gap := self._now - self._last:
            wanted = gap * tuning.CHURN / max(churn, 1e-9)
            self._stride = max(min(wanted, 2 * self._stride, self._now), 1.0)
        self._last, self._due = self._now, self._now + round(self._stride)
        if slot + 1 < len(self._times):
            self._due = min(self._due, int(self._times[slot + 1]))

    def _affordable(self) -> float:
        """The most particles that the calls left should see to the end."""
        calls = min(self.task.allowance, self.orders.pilot_calls or math.inf)
        life = min((self._horizon or math.inf) - self._now, self._now + tuning.LEAST_LIFE)
        return max((calls - self.task.usage.calls) / life - 1, 0.0)

    def _inspect(self, slot: int) -> None:
        """In a round's first ensemble: check and probe the draws, and keep a fingerprint."""
        task, event, source = self.task, self.event, self._source
        if task.index:
            return
        rows = np.sort(task.rng.permutation(len(self.x))[: tuning.CHECKED_ROWS])
        x, t = self.x[rows], self._clock(len(rows))
        is_due = slot < 2 or not slot % tuning.AUDIT_EVERY
        if is_due and self._audit_calls < tuning.AUDIT_SHARE * self.orders.pilot_calls:
            before = task.usage.calls
            self._audit(x, t)
            self._audit_calls += task.usage.calls - before
        if source.loose and not self.orders.pilot_calls:
            ends = np.append(self._times, self._horizon or PATIENCE)
            scale = (ends[slot + 1] - ends[slot]) * len(self.x) / len(rows)
            found = audit.probe(task, source, x, t, self.weights[rows], self._least)
            self._probes |= {key: self._probes.get(key, 0) + scale * found[key] for key in found}
        if slot == (
            0 if self.orders.pilot_calls else min(len(self._times) // 2, tuning.LEAST_LIFE)
        ):
            x = self.x[:: -(-len(self.x) // tuning.FINGERPRINT_ROWS)].copy()
            moved, evidence = event.fingerprinted_step(x, self._clock(len(x)), task.rng, task)
            task.keep_fingerprint(
                evidence | event.fingerprinted_ends(moved, self._clock(len(x)) + 1)
            )

    def _audit(self, x: Array, t: Array) -> None:
        task, event, source = self.task, self.event, self._source
        if EVERY not in source.loose and len(x) >= tuning.LEAST_ROWS:
            uses = [lambda rng: event.step(x.copy(), t, rng, task)]
            uses += [lambda rng: event.starts(len(x), rng)] * (self._now == 0)
            if not all(audit.keeps_rows(use, len(x), source.loose, task.rng) for use in uses):
                source.loose.add(EVERY)
        known = source.slivers
        if len(known) <= tuning.MOST_SLIVERS and not {"random", EVERY} & source.loose:
            for one in audit.scan(task, x[task.rng.integers(len(x))], self._now):
                known += [one] * slivers.are_new(known, one)

    def _report(self) -> Report:
        task, lessons = self.task, None
        found: Estimate = Bound()
        if hits := pooled(self._hits, task.rng):
            found = passages.total(self._by_family, task.size)
            hits = task.sample(hits.points, hits.log_weights, physical=True)
            if kept := task.usage.fingerprint:
                t, x = hits.points[:, 0].astype(np.int64), self.event.typed(hits.points[:, 1:])
                task.keep_fingerprint(kept | self.event.fingerprinted_ends(x, t))
        if hits and task.index < tuning.TEACHING:
            draws = cell_weights(*map(np.concatenate, zip(*self._extremes, strict=True)))
            lessons = allocation.lessons_of(self.event, len(self._times), self._snapshots, draws)
        return Report(
            found,
            task.usage.calls,
            self._now,
            self._best,
            self._source.loose,
            self._probes,
            tuple(self._source.slivers),
            self._passages.records(self.event.sign, task.size) if self._passages else (),
            lessons,
            self._forecasts,
            hits,
            self._tree.whole() if self._tree and hits else None,
        )
