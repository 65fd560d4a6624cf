"""What the filter forecasts of some stretches of data, and by how much it misses."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from switchsde._base.checks import Floats, Ints
from switchsde._base.errors import as_input_error
from switchsde._data.recording import Recording
from switchsde._infer.online import standardised
from switchsde._infer.setup import Setup
from switchsde._kernel.engine import Problem, filtered_rows
from switchsde._kernel.samples import Part, load
from switchsde._signal.whitening import Whitened

# A spectrum is taken of this many channels at most, since a fault of the rig shows in the first ones too.
MOST_CHANNELS = 16
# In deviations. A rare switch is a huge surprise, and would drown the rest of a spectrum.
_CLIPPED = 6
# With fewer counts in all, a residual is just minus the expected count, which is correlated.
_FEWEST_COUNTS = 50
# Correlations are taken at these lags, and between the sums of neighbouring spans of these lengths.
LAGS, SPANS = (1, 2, 3, 4, 6, 8, 12, 16), (4, 16, 64, 256)
# A correlation of fewer spans is too far from Gaussian to be tested.
_FEWEST_SPANS = 64
# A weaker correlation moves no rate.
WEAK_CORRELATION = 0.15


class Innovations:
    """One pass of the filter over `parts`, whose rows lie end to end in every array.

    Attributes:
        whitened: the parts as the model sees them, under its lag weights.
        starts: the first row of each part.
        gaps: the time from each row's predecessor, in standard units.
        mode_probs: (K, rows), given the rows so far.
        densities: the log density of each whitened row given those before it, in standard units.
        margin: the number of rows in which the filter forgets.
    """

    def __init__(self, setup: Setup, parts: Sequence[Recording]) -> None:
        self.setup, self.parts = setup, parts
        self.whitened = [Whitened(setup.model, part).recording for part in parts]
        block = load([Part(one, 0, len(one)) for one in self.whitened], setup.frame)
        with as_input_error():
            report = filtered_rows(Problem(setup.parameters, block, setup.settings))
        self._records, self._variances = report.output, block.variances
        self.values: Floats = np.concatenate([part.values for part in parts])
        self.starts: Ints = np.cumsum([0, *map(len, parts[:-1])])
        self.mode_probs: Floats = self._records[:, : setup.model.n_modes].T.copy()
        self.densities: Floats = self._records[:, -1].copy()
        self.gaps, self.margin = block.gaps, report.margin

    @cached_property
    def whitened_values(self) -> Floats:
        """They are (rows, channels), like `values`."""
        lagged = self.setup.model.n_lags
        return np.concatenate([one.values for one in self.whitened]) if lagged else self.values

    @cached_property
    def forecast(self) -> NDArray[np.bool_]:
        """It is true of the values that have a forecast: those that are there, and have a past."""
        found = ~np.isnan(self.values)
        if self.setup.model.n_lags:
            # Rows that lack their lags are taken as recorded, and their noise is not white.
            found &= self.whitened_values != self.values
        found[self.starts] = False
        return np.asarray(found)

    @cached_property
    def residuals(self) -> Floats:
        """They are (rows, channels), in deviations, and 0 where there is no forecast."""
        model, frame = self.setup.model, self.setup.frame
        # Student-t noise may have no variance to standardise by, so its scale stands in.
        model = model.replace(likelihood="gaussian") if model.likelihood == "student" else model
        known = 0.0 if self._variances is None else self._variances * frame.scale**2
        return np.where(
            self.forecast, standardised(model, frame, self.whitened_values, known, self._records), 0
        )

    @cached_property
    def clipped(self) -> Floats:
        """They are the residuals of the first channels, made fit for a spectrum."""
        residuals = self.residuals[:, :MOST_CHANNELS].clip(-_CLIPPED, _CLIPPED)
        if self.setup.model.likelihood == "poisson":
            residuals *= np.nansum(self.values[:, :MOST_CHANNELS], axis=0) >= _FEWEST_COUNTS
        return residuals

    @cached_property
    def correlations(self) -> tuple[Floats, Floats]:
        """They are (lags and spans, channels), with errors that allow for noise that is louder at times."""
        z = self.clipped.T.copy()
        series, found = [(z, lag) for lag in LAGS], []
        for span in SPANS:
            count = z.shape[1] // span * (z.shape[1] >= span * _FEWEST_SPANS)
            series.append((z[:, : count * span].reshape(len(z), count, span) @ np.ones(span), 1))
        for x, lag in series:
            products, power = x[:, lag:] * x[:, :-lag], np.vecdot(x, x) + 1e-300
            found.append([products.sum(axis=1), np.sqrt(np.vecdot(products, products))] / power)
        return np.array(found)[:, 0], np.array(found)[:, 1]
