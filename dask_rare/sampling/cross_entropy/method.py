"""What the cross-entropy and variance minimisation methods share: the choice of a family."""

from dataclasses import dataclass
from typing import ClassVar

from dask_rare.engine.run import Run
from dask_rare.sampling.cross_entropy.adaptive import Adaptive, CrossEntropyState, Fitter
from dask_rare.sampling.cross_entropy.family import Family, FamilyFitter
from dask_rare.sampling.cross_entropy.hybrid import default_family
from dask_rare.sampling.cross_entropy.mixtures import MixtureFitter
from dask_rare.sampling.physical import require_density


@dataclass(frozen=True)
class OverFamily(Adaptive):
    family: Family | None = None
    _least_variance: ClassVar[bool]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.family, Family | None):
            raise TypeError(f"family must be a Family(make, start), not {self.family!r:.80}")

    def start(self, run: Run) -> CrossEntropyState:
        inputs = run.subject.inputs
        if self.family is not None:
            require_density(inputs, "inputs")
            self._fitter(run).proposal(self.family.start)
        elif not inputs.standard:
            raise ValueError(
                f"{type(self).__name__} works in standard normal space, which inputs given as a "
                "Density do not have. Use Splitting or MonteCarlo."
            )
        return super().start(run)

    def _fitter(self, run: Run) -> Fitter:
        if self.family is None:
            return MixtureFitter(default_family(run.subject.inputs), self._least_variance)
        return FamilyFitter(self.family, run.subject.inputs, self._least_variance)
