"""The likelihood of a sample at every point of a grid."""

from math import lgamma, log, pi

import numpy as np

from switchsde._base.checks import Floats
from switchsde._base.errors import InputError
from switchsde._models.general import GeneralModel
from switchsde._models.model import Model


class Samples:
    """A recording's values as a model sees them."""

    def __init__(self, model: Model | GeneralModel, values: Floats, errors: Floats | None) -> None:
        self.values, self.errors, self.noise_cov = values, errors, model.noise_cov
        self.seen = ~np.isnan(values)
        n = model.n_dimensions
        self.matrix, self.offset, self.kind, self.freedom = np.eye(n), np.zeros(n), "gaussian", np.inf
        if isinstance(model, Model):
            self.matrix, self.offset = model.observation_matrix, model.observation_offset
            self.kind, self.freedom = model.likelihood, model.degrees_of_freedom
        if values.shape[1] != model.n_channels:
            raise InputError(
                f"the recording has {values.shape[1]} channels but the model has {model.n_channels}; "
                "choose the channels that the model describes"
            )
        if self.kind == "poisson":
            bad = (self.seen & ((values < 0) | (values != np.round(values)))).any(axis=1)
            if bad.any():
                raise InputError(
                    f"row {bad.argmax()} is not a count; a Poisson model needs whole numbers from 0 up"
                )
            if errors is not None:
                raise InputError("Poisson counts take no errors; leave them out of the recording")

    def log_likelihood(self, row: int, y: Floats) -> Floats:
        """(m,) at states (m, n). Missing channels are left out."""
        seen = self.seen[row]
        x, signal = self.values[row, seen], y @ self.matrix[seen].T + self.offset[seen]
        if self.kind == "poisson":
            counts = signal @ x - np.exp(np.minimum(signal, 600)).sum(axis=1)
            return np.asarray(counts - sum(lgamma(count + 1) for count in x))
        cov = self.noise_cov if self.errors is None else self.noise_cov + np.diag(self.errors[row] ** 2)
        factor = np.linalg.cholesky(cov[seen][:, seen])
        distance = (((x - signal) @ np.linalg.inv(factor).T) ** 2).sum(axis=1)
        volume, nu, m = np.log(factor.diagonal()).sum(), self.freedom, len(x)
        if self.kind == "gaussian":
            return np.asarray(-distance / 2 - volume - m / 2 * log(2 * pi))
        constant = lgamma((nu + m) / 2) - lgamma(nu / 2) - m / 2 * log(nu * pi) - volume
        return np.asarray(constant - (nu + m) / 2 * np.log1p(distance / nu))

    def outline(self) -> tuple[Floats, Floats]:
        """Roughly, the bounds (n, 2) of the states that the samples point to, and the width (n,) of the
        sharpest likelihood. Bounds are NaN along an axis that the samples alone do not fix."""
        used = self.seen.any(axis=0)
        n = self.matrix.shape[1]
        if not used.any():
            return np.full((n, 2), np.nan), np.full(n, np.inf)
        x, noise = self.values[:, used], self.noise_cov[used][:, used]
        if self.kind == "poisson":
            x, noise = np.log(x + 0.5), np.diag(1 / (np.nanmax(x, axis=0) + 1))
        whiten = np.linalg.inv(np.linalg.cholesky(noise))
        design = whiten @ self.matrix[used]
        sharpness = np.linalg.norm(design, axis=0)
        width = np.divide(1, sharpness, out=np.full(n, np.inf), where=sharpness > 0)
        design /= np.where(sharpness > 0, sharpness, 1)
        inverse = np.linalg.pinv(design, rtol=1e-2)
        fixed = np.diag(inverse @ design) > 0.999
        x = np.where(np.isnan(x), np.nanmedian(x, axis=0), x) - self.offset[used]
        y = x @ (inverse @ whiten).T
        # Under heavy tails a far sample says little about where the state is.
        low, high = np.quantile(y, [0.02, 0.98] if self.kind == "student" else [0, 1], axis=0)
        margin = 3 * np.linalg.norm(inverse, axis=1)
        return np.column_stack([low - margin, high + margin]) * np.where(fixed, width, np.nan)[:, None], width
