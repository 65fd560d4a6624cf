"""What the user asked to have removed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from switchsde._base import checks
from switchsde._base.errors import InputError
from switchsde._data.recording import Recording
from switchsde._kernel.samples import typical_gap
from switchsde._signal.hum import LEAST_CYCLES, frequency_in


@dataclass(frozen=True)
class Cleaning:
    """The `baseline` and `mains` options, checked."""

    baseline: bool | float = False
    mains: float | None = None

    @classmethod
    def of(cls, baseline: Any, mains: Any) -> Self:
        flag = baseline is None or isinstance(baseline, bool | np.bool_)
        if isinstance(mains, bool | np.bool_ | str):
            raise InputError(f"mains must be a frequency in hertz, 50 or 60, not {mains!r}")
        return cls(
            bool(baseline) if flag else checks.positive("baseline (True, or a time)", baseline),
            None if mains is None else checks.positive("mains", mains),
        )

    def __bool__(self) -> bool:
        return bool(self.baseline or self.mains)

    @property
    def scale(self) -> float:
        return 0.0 if self.baseline is True else self.baseline

    def check(self, recordings: Sequence[Recording], likelihood: str) -> None:
        if self and likelihood == "poisson":
            raise InputError(
                "baseline and mains are subtracted, which Poisson counts do not allow; leave them out"
            )
        if self.scale and self.scale < 20 * (gap := typical_gap(recordings)):
            raise InputError(
                f"baseline={self.scale:g} is under 20 samples, which are {gap:g} apart; give a longer time, "
                "in the recording's unit, or True"
            )
        if (
            self.mains
            and max(one.duration * frequency_in(one, self.mains) for one in recordings) < LEAST_CYCLES
        ):
            raise InputError(
                f"mains needs a recording of {LEAST_CYCLES} cycles or more; check dt and time_unit, or "
                "leave it out"
            )
