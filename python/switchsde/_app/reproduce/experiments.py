"""What the paper reports of each experiment, with the modes in order of set point."""

from typing import Any, NamedTuple


class Experiment(NamedTuple):
    """A scenario of the same name gives the truth.

    Attributes:
        samples: how many to simulate.
        shown: how many of them the figure shows against time.
        paper: the learned values in its tables, with an entry for each mode.
    """

    note: str
    samples: int
    shown: int
    paper: dict[str, Any]
    units: str | None = None
    time_unit: str | None = None


EXPERIMENTS = {
    "two-mode": Experiment(
        "Two Ornstein-Uhlenbeck modes, sampled at Poisson times. The paper learned from one short trace.",
        3000,
        100,
        {
            "set point": [-0.72, 0.41],
            "relaxation": [0.91, 1.28],
            "diffusion": [0.17, 0.17],
            "exit rate": [0.64, 0.63],
            "noise variance": [0.21],
        },
    ),
    "four-well": Experiment(
        "Diffusion in four wells. The true mode is the nearest minimum, and the noise is held.",
        5000,
        500,
        {
            "set point": [-0.69, -0.27, 0.25, 0.79],
            "relaxation": [0.99, 0.94, 0.99, 1.11],
            "diffusion": [0.01, 0.001, 0.003, 0.015],
            "exit rate": [1.98, 1.39, 2.33, 0.69],
        },
    ),
    "three-well": Experiment(
        "Diffusion in a plane with three wells. The true mode is the nearest minimum, and the noise is held.",
        4000,
        400,
        {
            "set point": [[-0.77, -0.15], [0.0, 1.04], [1.07, 0.30]],
            "relaxation": [
                [[1.12, 0.12], [0.26, 0.99]],
                [[0.96, 0.20], [-0.01, 0.98]],
                [[1.05, 0.07], [0.05, 0.98]],
            ],
            "exit rate": [0.73, 1.43, 0.77],
        },
    ),
    "ion-channel": Experiment(
        "SIMULATED from the levels and rates in the paper's table, since its Kcv recording is not available. "
        "In amperes and seconds; the noise is held.",
        5000,
        5000,
        {
            "set point": [4.4e-14, 3.8e-12, 6.2e-12],
            "relaxation": [1, 1, 1],
            "exit rate": [30.16, 67.68, 13.01],
        },
        "A",
        "s",
    ),
    "swirls": Experiment(
        "Two counter-rotating vector fields, sampled at Poisson times. The noise is held.",
        420,
        420,
        {
            "set point": [[-6.08, -1.69], [5.75, -2.11]],
            "relaxation": [[[0.52, -0.92], [0.94, -0.05]], [[-0.34, 1.41], [-1.98, 0.37]]],
            "exit rate": [0.17, 0.23],
        },
    ),
}
