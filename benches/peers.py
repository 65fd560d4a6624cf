"""Other libraries' hidden Markov models, all given the same good start.

Each takes a list of (N, channels) arrays in standard units and the number of modes, and gives the likeliest
mode at each sample and the transition matrix of one step.
"""

import time
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans, vq

from measure import Skipped

# In nats; hmmlearn's default.
TOLERANCE = 0.01
MOST_ITERATIONS = 1000


class Start(NamedTuple):
    probs: np.ndarray
    transitions: np.ndarray
    means: np.ndarray
    variances: np.ndarray


def require(name):
    if not find_spec(name):
        raise Skipped(f"{name} is not installed")


def standard(recordings):
    pooled = np.concatenate([recording.values for recording in recordings])
    return [(recording.values - pooled.mean(axis=0)) / pooled.std(axis=0) for recording in recordings]


def good_start(traces, modes, attempt=0):
    """Sticky modes at the k-means levels; or, after the first attempt, at samples drawn at random."""
    rng, values = np.random.default_rng(attempt), np.concatenate(traces)
    values = values[:: max(len(values) // 5000, 1)]
    means = rng.choice(values, modes, replace=False) if attempt else kmeans(values, modes, 3, seed=rng)[0]
    means = means[np.argsort(means[:, 0])]
    spread = np.mean((values - means[vq(values, means)[0]]) ** 2, axis=0)
    transitions = 0.95 * np.eye(modes) + 0.05 / modes
    return Start(np.full(modes, 1 / modes), transitions, means, np.tile(spread, (modes, 1)))


def hmmlearn_model(traces, modes, starts=1):
    from hmmlearn.hmm import GaussianHMM

    models = []
    for attempt in range(starts):
        model = GaussianHMM(
            modes, n_iter=MOST_ITERATIONS, tol=TOLERANCE, init_params="", implementation="scaling"
        )
        model.startprob_, model.transmat_, model.means_, model.covars_ = good_start(traces, modes, attempt)
        models.append(model.fit(np.concatenate(traces), list(map(len, traces))))
    return max(models, key=lambda model: model.monitor_.history[-1])


def hmmlearn(traces, modes):
    model = hmmlearn_model(traces, modes)
    probs = model.predict_proba(np.concatenate(traces), list(map(len, traces)))
    return _by_level(probs, model.transmat_, model.means_[:, 0])


def deeptime(traces, modes):
    from deeptime.markov import hmm

    start = good_start(traces, modes)
    output = hmm.GaussianOutputModel(modes, start.means[:, 0], np.sqrt(start.variances[:, 0]))
    first = hmm.HiddenMarkovModel(start.transitions, output, start.probs)
    estimator = hmm.MaximumLikelihoodHMM(
        first, lagtime=1, reversible=False, accuracy=TOLERANCE, maxit=MOST_ITERATIONS
    )
    model = estimator.fit([trace[:, 0].copy() for trace in traces]).fetch_model()
    probs = np.concatenate(model.state_probabilities)
    return _by_level(probs, model.transition_model.transition_matrix, model.output_model.means)


def dynamax(traces, modes):
    """Autoregressive of order 1, so that it too can follow a filtered signal. Compilation is counted."""
    values, start = _single(traces), good_start(traces, modes)
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.hidden_markov_model import LinearAutoregressiveHMM

    model = LinearAutoregressiveHMM(modes, 1, num_lags=1)
    parameters, properties = model.initialize(
        initial_probs=start.probs,
        transition_matrix=start.transitions,
        emission_weights=np.zeros((modes, 1, 1)),
        emission_biases=start.means,
        emission_covariances=start.variances[:, :, None],
    )
    lagged = np.concatenate([values[:1], values[:-1]])

    # Its own loop has no stopping rule, and compiles again at each call.
    @jax.jit
    def step(parameters):
        statistics, value = jax.vmap(model.e_step, (None, 0, 0))(parameters, values[None], lagged[None])
        state = model.initialize_m_step_state(parameters, properties)
        return model.m_step(parameters, properties, statistics, state)[0], value[0]

    before = -np.inf
    for _ in range(MOST_ITERATIONS):
        parameters, value = step(parameters)
        if not value - before > TOLERANCE:
            break
        before = value
    probs = np.asarray(model.smoother(parameters, values, lagged).smoothed_probs)
    levels = parameters.emissions.biases[:, 0] / (1 - parameters.emissions.weights[:, 0, 0])
    return _by_level(probs, np.asarray(parameters.transitions.transition_matrix), np.asarray(levels))


def autoregressive(traces, modes, seed):
    """dynamax's, for many channels, from its own k-means start: the modes, and the seconds that they took."""
    import jax
    from dynamax.hidden_markov_model import LinearAutoregressiveHMM

    jax.config.update("jax_enable_x64", True)
    # It takes no traces of unequal length, so they go end to end.
    began, values = time.process_time(), np.concatenate(traces)
    model = LinearAutoregressiveHMM(modes, values.shape[1], num_lags=1, transition_matrix_stickiness=10)
    lagged = np.concatenate([np.concatenate([trace[:1], trace[:-1]]) for trace in traces])
    parameters, properties = model.initialize(jax.random.PRNGKey(seed), method="kmeans", emissions=values)
    parameters, _ = model.fit_em(parameters, properties, values, lagged, num_iters=100, verbose=False)
    found = np.asarray(model.smoother(parameters, values, lagged).smoothed_probs).argmax(axis=1)
    return found, time.process_time() - began


def statsmodels(traces, modes):
    """A regression on the sample before, with a constant and a variance for each mode."""
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    values, start = _single(traces)[:, 0], good_start(traces, modes)
    if modes > 3:
        raise Skipped("not run with more than 3 modes")
    lagged = np.append(values[0], values[:-1])
    model = MarkovRegression(values, modes, exog=lagged, switching_exog=False, switching_variance=True)
    first = np.concatenate([start.transitions.T[:-1].ravel(), start.means[:, 0], [0], start.variances[:, 0]])
    result = model.fit(first, em_iter=20, cov_type="none")
    levels = result.params[modes * (modes - 1) :][:modes]
    return _by_level(result.smoothed_marginal_probabilities, result.regime_transition[:, :, 0].T, levels)


def _single(traces):
    if len(traces) > 1:
        raise Skipped("fits no traces of unequal length jointly")
    return traces[0]


def _by_level(probs, transitions, levels):
    order = np.argsort(levels)
    return probs[:, order].argmax(axis=1), transitions[np.ix_(order, order)]


PEERS = {peer.__name__: peer for peer in (hmmlearn, deeptime, dynamax, statsmodels)}
MODULES = {
    "hmmlearn": "hmmlearn.hmm",
    "deeptime": "deeptime.markov.hmm",
    "dynamax": "dynamax.hidden_markov_model",
    "statsmodels": "statsmodels.tsa.regime_switching.markov_regression",
}
