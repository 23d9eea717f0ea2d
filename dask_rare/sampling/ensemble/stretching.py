"""A generator that stretches the tails of the user's draws, and keeps the likelihood ratios.

Splitting cannot reach an event that hangs on one very rare draw, or on two in the same step. So a
share ``e`` of the rows is *stretched*. In each call of the generator, such a row may have one of
its ``k`` numbers replaced by a quantile. A *cell* is drawn with probability ``c``: an end of the
law, and a bin of width ``b`` in which the log of the tail probability ``u`` is then uniform. Cell 0
leaves the numbers alone. That is a defensive mixture, with the ratio::

    1 / (1 - e + e * product over the calls of (c_0 + sum over the row's numbers of c / (k b u)))

It needs to know which row a number is for, so an axis of the draw must be as long as the batch.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.sampling.ensemble import laws, slivers, tuning

#: Among the kinds of draw that are not to be stretched, it stands for every kind.
EVERY = "*"
#: The cell that changes nothing, then the lower end's bins, and the upper end's.
CELLS = 1 + 2 * tuning.DEPTH_BINS
_Base = np.random.Generator


class Stretched(np.random.Generator):
    """Call `begin` before each use of the user's code, and `ratios` after it.

    ``learnt`` has a law on the cells for each of a step's first calls.

    Attributes
    ----------
    loose : set of str
        The methods whose numbers cannot be told apart by row. They are drawn as they are.
    used : set of str
        All methods that have been called.
    slivers : list
        Ranges of uniform draws that are stretched as if they lay in the lower tail.
    cells, depths : arrays
        By row: the cell of each call as the digits of one number, and the sum of their bins.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        loose: set[str],
        bin_width: float = 1.0,
        learnt: Floats | None = None,
    ) -> None:
        super().__init__(np.random.SFC64(rng.integers(2**63)))
        self._own, self.loose, self.used = rng, loose, set[str]()
        self._calls, self._usual_calls = 0, 2
        self.slivers: list[slivers.Sliver] = []
        self._bin_width, self._learnt = bin_width, learnt
        self.begin(0, 0.0, tuning.TAIL)

    def begin(self, rows: int, share: float, least: float) -> None:
        """For ``rows`` of which about this ``share`` get tail probabilities down to ``least``."""
        self._usual_calls, self._calls = self._calls or self._usual_calls, 0
        self._rows, self._share, self._least = rows, share, least
        count = self._own.binomial(rows, share)
        self._picked = self._own.choice(rows, count, replace=False, shuffle=False)
        self._densities = np.ones(rows)
        self.cells, self.depths = np.zeros((2, rows), dtype=np.int64)
        #: In a probe: a method, and the tail probability and the end of all that it draws.
        self.forced: tuple[str, float, bool] | None = None
        #: In a check: a seed from which each call starts, and the first row that is stretched.
        self.checked: tuple[int, int] | None = None
        #: In a scan: a call, and its uniform draws by row. Other calls give all rows the same.
        self.scanned: tuple[int, Floats] | None = None
        #: The calls since `begin` that gave each row uniform draws.
        self.uniform_calls: list[int] = []

    def _draw(self, name: str, native: Callable[[], Any], law_of: Callable[[Any], laws.Law]) -> Any:
        self._calls += 1
        self.used.add(name)
        drawn = native()
        if self.checked:  # so that later calls do not depend on how many numbers this one took
            self.bit_generator.state = np.random.SFC64([self.checked[0], self._calls]).state
        shape, rows = np.shape(drawn), self._rows
        if rows not in shape:
            self.loose.add(name)
        if not shape or not drawn.size or not drawn.flags.c_contiguous:
            return drawn
        flat = drawn.reshape(-1)
        is_uniform = name == "random" and rows in shape and drawn.dtype == float
        self.uniform_calls += [self._calls] * is_uniform
        if self.scanned:
            if rows in shape:
                by_row, (call, draws) = np.moveaxis(drawn, shape.index(rows), -1), self.scanned
                by_row[...] = draws if is_uniform and call == self._calls else by_row[..., :1]
        elif self.forced and self.forced[0] == name:
            tails, is_upper = (np.full(len(flat), x) for x in self.forced[1:])
            _put(flat, np.arange(len(flat)), law_of(shape), tails, is_upper)
        elif (
            rows >= tuning.LEAST_ROWS and shape.count(rows) == 1 and not {name, EVERY} & self.loose
        ):
            self._stretch(flat, law_of(shape), math.prod(shape[shape.index(rows) + 1 :]))
            if is_uniform and (own := [one for one in self.slivers if one[0] == self._calls]):
                flat[:] = slivers.rearranged(flat, own)
        return drawn

    def _chances(self, least: float, law: laws.Law) -> Floats:
        """The cells' probabilities in this call: even down to ``least``, and as was learnt."""
        tops = tuning.TAIL * np.exp(-self._bin_width * np.arange(tuning.DEPTH_BINS + 1))
        is_open = np.tile((tops[:-1] >= min(least, tuning.TAIL**2)) & (tops[1:] >= law.least), 2)
        even = is_open / max(is_open.sum(), 1) / self._usual_calls
        if self._learnt is not None and self._calls <= len(self._learnt):
            even += tuning.LEARNT_SHARE * (is_open * self._learnt[self._calls - 1, 1:] - even)
        return np.append(0.0 if self.checked else max(1 - even.sum(), 0.0), even)

    def _stretch(self, flat: Array, law: laws.Law, stride: int) -> None:
        """``stride`` entries lie between one row's number and the next row's."""
        rng, rows, each, bins = self._own, self._rows, len(flat) // self._rows, tuning.DEPTH_BINS
        chances = self._chances(self._least / each, law)
        picked = np.arange(self.checked[1], rows) if self.checked else self._picked
        totals = np.cumsum(chances)
        cells = np.searchsorted(totals, totals[-1] * rng.random(len(picked)), "right")
        picked, cells = picked[cells > 0], cells[cells > 0]
        outer, inner = np.divmod(rng.integers(each, size=len(picked)), stride)
        chosen = (outer * rows + picked) * stride + inner
        new = tuning.TAIL * np.exp(-self._bin_width * ((cells - 1) % bins + rng.random(len(cells))))
        entries, tails, is_upper = law.tails(flat, rng)
        _put(flat, chosen, law, new, cells > bins)
        # The numbers that lie in a cell by chance count in the ratio too.
        is_kept = np.ones(len(flat), dtype=bool)
        is_kept[chosen] = False
        places = np.floor(np.log(tuning.TAIL / np.maximum(tails, 1e-300)) / self._bin_width)
        stays = is_kept[entries] & (places >= 0) & (places < bins)
        cells = np.append((1 + places + bins * is_upper)[stays].astype(np.int64), cells)
        owners = np.append(entries[stays] // stride % rows, picked)
        densities = chances[cells] / (each * self._bin_width * np.append(tails[stays], new))
        self._densities *= chances[0] + np.bincount(owners, densities, rows)
        if self._calls <= tuning.LEARNT_CALLS:
            self.cells[owners] += cells * CELLS ** (self._calls - 1)
            self.depths[owners] += 1 + (cells - 1) % bins

    def ratios(self) -> Floats:
        """Each row's likelihood ratio."""
        return 1 / (1 - self._share + self._share * self._densities)

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        """Plain generators, whose draws are not stretched."""
        return [_Base(bits) for bits in self.bit_generator.spawn(n_children)]

    def random(self, *given: Any, **named: Any) -> Any:
        return self._standard("random", laws.UNIFORM, given, named)

    def standard_normal(self, *given: Any, **named: Any) -> Any:
        return self._standard("standard_normal", laws.NORMAL, given, named)

    def standard_exponential(self, *given: Any, **named: Any) -> Any:
        return self._standard("standard_exponential", laws.EXPONENTIAL, given, named)

    def _standard(self, name: str, law: laws.Law, given: Any, named: Any) -> Any:
        return self._draw(name, lambda: getattr(_Base, name)(self, *given, **named), lambda _: law)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        low, high = np.asarray(low), np.asarray(high)
        values = low + (high - low) * self.random(_shape(size, low, high))
        return np.minimum(values, np.nextafter(high, low))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return np.asarray(loc) + _scale(scale) * self.standard_normal(_shape(size, loc, scale))

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return _scale(scale) * self.standard_exponential(_shape(size, scale))

    def choice(  # type: ignore[override]
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        *more: Any,
        **named: Any,
    ) -> Any:
        """NumPy inverts a uniform draw, so the rarest outcomes are put in its lower tail."""
        if p is None or not replace or more or named:
            return _Base.choice(self, a, size, replace, p, *more, **named)
        outcomes, order = np.asarray(a) if np.ndim(a) else np.arange(a), np.argsort(p)
        if len(outcomes) != len(order):
            raise ValueError("a and p must have the same size")
        return outcomes[order[_Base.choice(self, len(order), size, True, np.asarray(p)[order])]]


def cell_weights(cells: Array, weights: Floats) -> Floats:
    """The total of the ``weights`` by call and cell, from rows' `Stretched.cells`."""
    digits = [cells // CELLS**call % CELLS for call in range(tuning.LEARNT_CALLS)]
    return np.array([np.bincount(one, weights, CELLS) for one in digits])


def _parametric(name: str) -> Callable[..., Any]:
    def method(self: Stretched, *given: Any, **named: Any) -> Any:
        def law_of(shape: tuple[int, ...]) -> laws.Law:
            family, *parameters = laws.FAMILIES[name](*given, **named)
            return laws.Parametric(family, tuple(parameters), shape)

        return self._draw(name, lambda: getattr(_Base, name)(self, *given, **named), law_of)

    return method


for _name in laws.FAMILIES:
    setattr(Stretched, _name, _parametric(_name))


def _put(flat: Array, entries: Array, law: laws.Law, tails: Floats, is_upper: Array) -> None:
    """Where SciPy has no quantile, as for a law with no spread, the draw stays."""
    values = law.quantiles(entries, tails, is_upper)
    if law is laws.UNIFORM:  # single precision must not round it up to 1
        values = np.minimum(values, 1 - np.finfo(flat.dtype).epsneg)
    known = np.isfinite(values)
    flat[entries[known]] = values[known]


def _shape(size: Any, *parameters: Any) -> Any:
    return size if size is not None else np.broadcast(*parameters).shape or None


def _scale(scale: Any) -> Array:
    if ((scale := np.asarray(scale)) < 0).any():
        raise ValueError("scale < 0")
    return scale
