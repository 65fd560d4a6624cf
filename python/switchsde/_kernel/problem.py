"""What a call to the core takes."""

from dataclasses import dataclass, field

from switchsde._base.checks import Floats
from switchsde._kernel.frame import Parameters
from switchsde._kernel.groups import Grouping
from switchsde._kernel.samples import CONTEXT_ROWS, Block
from switchsde._kernel.territories import Territories
from switchsde._models.wander import lifted


@dataclass(frozen=True)
class Settings:
    """How to run; see the core's `Settings`. Lengths of time are in standard units."""

    step: float
    likelihood: str = "gaussian"
    degrees_of_freedom: float = 4.0
    margin: int = 32
    widest_margin: int = CONTEXT_ROWS
    tolerance: float = 1e-7
    threads: int = 1
    instruction_set: str | None = None
    grouping: Grouping = field(default_factory=Grouping)
    blocks: int = 0
    """About how many blocks of rows get a score of their own; see `Scores`."""
    territories: Territories | None = field(default=None, compare=False)
    """If given, the filter keeps well-measured stays at these levels, and its value is no likelihood."""
    settled: tuple[str, ...] = ()
    """The parts of the initial law that are the stationary ones, under a recording's first conditions."""
    anchored: bool = False
    """Whether the channels show a position that starts at each recording's first sample."""
    isotropic: bool = False
    """Whether that position's diffusion is alike along all axes, so that its zeros need no gradient."""
    marked: bool = True
    """Whether modes that are known count."""
    readouts: Floats | None = field(default=None, compare=False)
    """For each recording: its gain, its factor on the noise, and its offsets."""


class Problem:
    """What every entry point of the core takes: the fields of a block and of the settings, and parameters."""

    given: Parameters
    pieces: list[list[int]]
    margin: int
    grouping: Grouping
    block: Block
    settings: Settings

    def __init__(self, parameters: Parameters, block: Block, settings: Settings) -> None:
        vars(self).update(block._asdict(), **vars(settings), given=parameters, block=block, settings=settings)

    @property
    def parameters(self) -> Parameters:
        return lifted(self.given)
