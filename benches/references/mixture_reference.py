"""The published sweep in plain NumPy and SciPy, one cell at a time. It shares no code with the package.

It works in the paper's own controls A, b and Λ̃, with D inverted, on a given grid with no cell too long to
steer. A cost-to-go ½ yᵀS y − sᵀy + r is the matrix V of ½ ỹᵀV ỹ, where ỹ = (y, 1); Ψ = S / 2 and λ = Sμ − s.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special, stats

from references.dense import step as exact_step

SHARES = np.array([1, 2, 2, 1]) / 6
DRIFT_REACH, RATE_REACH, LEAST_WEIGHT = 0.5, 1.0, 1e-6


def runge_kutta(slope, start, h):
    """The value after one step, and those at the four stages. `slope` takes the value and the stage."""
    stages, slopes = [start], []
    for stage, reach in enumerate([0.5, 0.5, 1.0, 0.0]):
        slopes.append(slope(stages[-1], stage))
        stages.append(start + reach * h * slopes[-1])
    return start + h * sum(map(np.multiply, SHARES, slopes)), np.array(stages[:4])


def back_track(cost_of, direction):
    """The first of the steps 1, ½, ¼, ... that does not raise the cost, or else 0."""
    if direction == "start":
        return 1.0
    step, old_cost, (least, trifle) = 1.0, cost_of(0.0), (1e-9, 0.0) if direction == "plain" else (0.1, 1e-3)
    while (rise := cost_of(step) - old_cost) > 1e-14 * abs(old_cost):
        step /= 2
        if step < least or rise < trifle:
            return 0.0
    return step


def bordered(matrix):
    """With zeros for the last entry of ỹ, which is constant."""
    result = np.zeros((len(matrix) + 1, len(matrix) + 1))
    result[:-1, : matrix.shape[1]] = matrix
    return result


def lift(mean, cov):
    """E[ỹ ỹᵀ]"""
    lifted = np.append(mean, 1)
    return np.outer(lifted, lifted) + bordered(cov)


def moments(second):
    mean = second[..., :-1, -1]
    return mean, second[..., :-1, :-1] - mean[..., None] * mean[..., None, :]


@dataclass
class Sweep:
    """`p` holds a model's arrays; cell c has `lengths[c]` and ends at `values[c]`. Cell 0 has no length."""

    p: dict
    lengths: np.ndarray
    values: np.ndarray

    def __post_init__(self):
        self.p = self.p | {"initial_probs": self.p["initial_probs"].clip(1e-60)}
        cells, (self.k, self.n) = len(self.lengths), self.p["drift_offset"].shape
        self.drifts = np.tile(self.prior, (cells, 1, 1, 1))  # [A b]
        self.rates = np.tile(self.p["rates"], (cells, 1, 1))
        self.probs, self.stage_probs = np.zeros((cells, self.k)), np.zeros((cells, 4, self.k))
        self.seconds = np.zeros((cells, self.k, self.n + 1, self.n + 1))
        self.stage_seconds = np.zeros((cells, 4, *self.seconds.shape[1:]))
        self.stage_costs, self.sample_costs = np.zeros_like(self.stage_probs), np.zeros_like(self.probs)
        self.to_go, self.nu = np.zeros_like(self.seconds), np.zeros_like(self.probs)

    @property
    def prior(self):
        return np.append(self.p["drift_matrix"], self.p["drift_offset"][..., None], axis=2)

    def run(self, sweeps, direction="natural"):
        """The objective after each sweep."""
        self.start()
        history = []
        for sweep in range(sweeps):
            self.backward_drifts(direction if sweep else "start")
            self.forward_states()
            self.backward_rates(direction if sweep else "start")
            self.forward_modes()
            history.append(self.objective())
        self.backward_drifts("hold")
        return np.array(history)

    def site(self, cell):
        """−ln p(x | y) as ½ ỹᵀV ỹ."""
        p, seen = self.p, ~np.isnan(self.values[cell])
        noise = np.diag(p["noise_cov"]) if p["noise_cov"].ndim == 1 else p["noise_cov"]
        noise = noise[np.ix_(seen, seen)]
        miss = np.column_stack([p["observation_matrix"], p["observation_offset"] - self.values[cell]])[seen]
        site = miss.T @ np.linalg.solve(noise, miss)
        site[-1, -1] += np.linalg.slogdet(2 * np.pi * noise)[1]
        return site

    def start(self):
        """q_Z from a Gaussian-sum filter, smoothed."""
        p, spans = self.p, (self.lengths + np.append(self.lengths[1:], 0)) / 2
        jumps = [linalg.expm(p["rates"] * span) for span in spans]
        probs, seconds = p["initial_probs"], list(map(lift, p["initial_mean"], p["initial_cov"]))
        for cell, h in enumerate(self.lengths):
            costs, site = np.zeros(self.k), self.site(cell)
            for z in range(self.k):
                f, c, q = exact_step(p["drift_matrix"][z], p["drift_offset"][z], p["diffusion"][z], h)
                mean, cov = moments(seconds[z])
                seconds[z], costs[z] = tilted(f @ mean + c, f @ cov @ f.T + q, site)
            self.probs[cell] = special.softmax(np.log(probs) - costs)
            flows = self.probs[cell][:, None] * jumps[cell] + 1e-200 * np.eye(self.k)
            probs = flows.sum(axis=0)
            seconds = list(np.tensordot((flows / probs).T, seconds, 1))
        for cell in reversed(range(len(spans) - 1)):
            self.probs[cell] *= jumps[cell] @ (self.probs[cell + 1] / (self.probs[cell] @ jumps[cell]))
        self.stage_probs[:] = self.probs[:, None]

    def passage(self, z, drift, h):
        """(G, C) with ỹ' ~ N(G ỹ, C), at the four stages and at the end."""
        a = bordered(drift)
        d = bordered(self.p["diffusion"][z])
        start = np.array([np.eye(self.n + 1), np.zeros_like(a)])
        end, stages = runge_kutta(lambda x, _: np.array([a @ x[0], a @ x[1] + x[1] @ a.T + d]), start, h)
        return [*stages, end]

    def penalty(self, z, drift):
        miss = drift - self.prior[z]
        return miss.T @ np.linalg.solve(self.p["diffusion"][z], miss)

    def pulled_back(self, cell, z, drift, later):
        h, now = self.lengths[cell], np.zeros_like(later)
        weights = h * SHARES * self.stage_probs[cell, :, z]
        costs = [*np.multiply.outer(weights, self.penalty(z, drift)), later]
        for cost, (gain, cov) in zip(costs, self.passage(z, drift, h), strict=True):
            now += gain.T @ cost @ gain
            now[-1, -1] += np.vdot(cost, cov)
        return now

    def drift_gradient(self, cell, z, later):
        """∂/∂[A b] per unit time, `−(q D⁻¹ [Ā b̄] + [S −s]) E[ỹ ỹᵀ]`, averaged over the cell."""
        drift, probs = self.drifts[cell, z], self.stage_probs[cell, :, z]
        a, penalty = bordered(drift), self.penalty(z, drift)
        _, stages = runge_kutta(
            lambda v, s: a.T @ v + v @ a + probs[3 - s] * penalty, later, self.lengths[cell]
        )
        push = np.linalg.solve(self.p["diffusion"][z], drift - self.prior[z])
        forces = np.multiply.outer(probs, push) + stages[::-1, :-1]
        return -np.tensordot(SHARES, forces @ self.stage_seconds[cell, :, z], 1)

    def limited(self, z, drift, h):
        miss = drift - self.prior[z]
        return self.prior[z] + miss / max(1, h * np.abs(miss[:, :-1]).sum(axis=1).max() / DRIFT_REACH)

    def stationary_drift(self, cell, z, later):
        h, d = self.lengths[cell], self.p["diffusion"][z]
        half = np.eye(self.n + 1) + h / 2 * bordered(self.prior[z])
        ahead = (half.T @ later @ half)[:-1]
        weight = max(SHARES @ self.stage_probs[cell, :, z], LEAST_WEIGHT)
        damped = np.linalg.solve(weight * np.eye(self.n) + h / 2 * ahead[:, :-1] @ d, ahead)
        return self.limited(z, self.prior[z] - d @ damped, h)

    def update_drift(self, cell, z, later, direction):
        h, old = self.lengths[cell], self.drifts[cell, z].copy()
        if direction == "plain":
            change = self.drift_gradient(cell, z, later)
        else:
            change = self.stationary_drift(cell, z, later) - old

        def cost_of(step):
            now = self.pulled_back(cell, z, self.limited(z, old + step * change, h), later)
            return np.vdot(now, self.seconds[cell - 1, z]) / 2

        self.drifts[cell, z] = self.limited(z, old + back_track(cost_of, direction) * change, h)

    def backward_drifts(self, direction):
        for z in range(self.k):
            later = np.zeros((self.n + 1, self.n + 1))
            for cell in reversed(range(len(self.lengths))):
                later = later + self.probs[cell, z] * self.site(cell)
                later[-1, -1] = 0
                self.to_go[cell, z] = later
                if self.lengths[cell] and direction != "hold":
                    self.update_drift(cell, z, later, direction)
                later = self.pulled_back(cell, z, self.drifts[cell, z], later)
            if direction != "hold":
                self.update_initial_state(z, later, direction)

    def update_initial_state(self, z, later, direction):
        weight = self.probs[0, z]
        new, _ = tilted(
            self.p["initial_mean"][z], self.p["initial_cov"][z], later / max(weight, LEAST_WEIGHT)
        )

        def cost_of(second):
            return weight * self.initial_divergence(z, second) + np.vdot(later, second) / 2

        if direction == "start" or cost_of(new) <= cost_of(self.seconds[0, z]):
            self.seconds[0, z] = new

    def initial_divergence(self, z, second):
        (mean, cov), prior_cov = moments(second), self.p["initial_cov"][z]
        prior = stats.multivariate_normal(self.p["initial_mean"][z], prior_cov)
        entropy = np.linalg.slogdet(2 * np.pi * np.e * cov)[1] / 2
        return np.trace(np.linalg.solve(prior_cov, cov)) / 2 - prior.logpdf(mean) - entropy

    def forward_states(self):
        for cell, h in enumerate(self.lengths):
            site = self.site(cell)
            for z in range(self.k):
                start, drift = self.seconds[max(cell - 1, 0), z], self.drifts[cell, z]
                *stages, end = (gain @ start @ gain.T + cov for gain, cov in self.passage(z, drift, h))
                self.stage_seconds[cell, :, z], self.seconds[cell, z] = stages, end
                self.stage_costs[cell, :, z] = np.tensordot(stages, self.penalty(z, drift)) / 2
                self.sample_costs[cell, z] = np.vdot(site, end) / 2

    def rate_divergence(self, rates):
        return special.kl_div(rates.clip(0), self.p["rates"].clip(0)).sum(axis=1)

    def nu_step(self, cell, rates, nu):
        costs = self.stage_costs[cell, ::-1] + self.rate_divergence(rates)
        return runge_kutta(lambda v, stage: rates @ v + costs[stage], nu, self.lengths[cell])

    def rate_gradient(self, cell, probs, nu):
        """∂/∂Λ̃ per unit time."""
        allowed = self.p["rates"] > 0
        tilt = np.divide(self.rates[cell], self.p["rates"], out=np.ones((self.k, self.k)), where=allowed)
        return allowed * probs[:, None] * (nu[:, None] - nu - np.log(tilt))

    def update_rates(self, cell, nu, direction):
        h, old, prior = self.lengths[cell], self.rates[cell].copy(), self.p["rates"]
        if direction == "plain":
            target = old + self.rate_gradient(cell, self.probs[cell], nu)
        else:
            middle = nu + h / 2 * SHARES @ self.stage_costs[cell]
            odds = np.exp(np.maximum(middle.min() - middle, -300))
            target = prior * odds / (odds + h / 2 * prior @ odds)[:, None]

        def trial(step):
            rates = (step * target + (1 - step) * old).clip(0) * (prior > 0)
            rates = np.maximum(
                rates / np.maximum(1, h * rates.sum(axis=1) / RATE_REACH)[:, None], 1e-100 * prior
            )
            return rates - np.diag(rates.sum(axis=1))

        def cost_of(step):
            return 1 + self.probs[cell - 1] @ self.nu_step(cell, trial(step), nu)[0]

        self.rates[cell] = trial(back_track(cost_of, direction))

    def backward_rates(self, direction):
        nu = np.zeros(self.k)
        for cell in reversed(range(len(self.lengths))):
            nu = nu + self.sample_costs[cell]
            self.nu[cell] = nu = nu - nu.min()
            if self.lengths[cell] and direction != "hold":
                self.update_rates(cell, nu, direction)
            nu = self.nu_step(cell, self.rates[cell], nu)[0]
        if direction != "hold":
            self.probs[0] = special.softmax(np.log(self.p["initial_probs"]) - nu - self.initial_costs())

    def initial_costs(self):
        return np.array([self.initial_divergence(z, self.seconds[0, z]) for z in range(self.k)])

    def forward_modes(self):
        for cell, (h, rates) in enumerate(zip(self.lengths, self.rates, strict=True)):
            self.probs[cell], self.stage_probs[cell] = runge_kutta(
                lambda q, _, rates=rates: q @ rates, self.probs[max(cell - 1, 0)], h
            )

    def objective(self):
        first = self.probs[0]
        cost = special.rel_entr(first, self.p["initial_probs"]).sum() + first @ self.initial_costs()
        for cell, h in enumerate(self.lengths):
            running = self.stage_costs[cell] + self.rate_divergence(self.rates[cell])
            cost += h * SHARES @ (self.stage_probs[cell] * running).sum(axis=1)
        return -cost - np.vdot(self.probs, self.sample_costs)

    def evaluate(self):
        """The objective of the current controls and initial conditions."""
        self.forward_states()
        self.forward_modes()
        return self.objective()


def tilted(mean, cov, cost):
    """E[ỹ ỹᵀ] under N(mean, cov) times exp(−½ ỹᵀ cost ỹ), and minus the log of the normaliser."""
    lifted = np.append(mean, 1)
    slope, new_cov = cost[:-1] @ lifted, np.linalg.inv(np.linalg.inv(cov) + cost[:-1, :-1])
    shrink = np.linalg.slogdet(cov)[1] - np.linalg.slogdet(new_cov)[1]
    return lift(mean - new_cov @ slope, new_cov), (
        lifted @ cost @ lifted - slope @ new_cov @ slope + shrink
    ) / 2
