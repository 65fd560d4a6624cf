"""What a user would do on reading each fault's warning. Each takes the fit, and gives what to fit instead."""

import re

import numpy as np

import faults
import switchsde as sw


def _finding(fit, kind):
    return next(one for one in fit.findings if one.kind == kind)


def blank_the_stretch(fit):
    found, (one,) = _finding(fit, "stretch"), fit.recordings
    inside = (found.start <= one.times) & (one.times <= found.stop)
    return one.replace(values=np.where(inside, np.nan, one.values[:, 0])), {}


def leave_out_the_odd(fit):
    odd = _finding(fit, "recordings-differ").recordings
    return [one for index, one in enumerate(fit.recordings) if index not in odd], {}


def leave_out_the_starts(fit):
    seconds = float(re.search(r"in the first (\S+) s", _finding(fit, "time-in-sweep").message)[1])
    return [one[round(seconds / one.dt) :] for one in fit.recordings], {}


def cut_the_ends(fit):
    return [one[: np.flatnonzero(one.values[:, 0] > 0.2)[-1]] for one in fit.recordings], {}


def divide_by_brightness(fit):
    return [one.replace(values=one.values / one.values.sum(axis=1).mean()) for one in fit.recordings], {}


def keep_one_of_each(fit):
    step = int(re.search(r"\[::(\d+)\]", _finding(fit, "repeated").message)[1])
    return [one[::step] for one in fit.recordings], {}


def give(**options):
    return lambda fit: (fit.recordings, options)


REMEDIES = {
    "clog": blank_the_stretch,
    "noisy-spell": blank_the_stretch,
    "channel-dies": blank_the_stretch,
    "one-odd-patch": leave_out_the_odd,
    "transient": leave_out_the_starts,
    "bleaching": cut_the_ends,
    "brightness": divide_by_brightness,
    "repeated-samples": keep_one_of_each,
    "offsets": give(baseline=True),
    "ramp": give(baseline=True),
    "swell": give(baseline=True),
    "baseline-jumps": give(baseline=True),
    "hum": give(mains=50),
    "crackle": give(robust=True),
    "heavy-tails": give(robust=True),
    "wild-fixes": give(robust=True),
}


def mended(name, fit):
    recordings, options = REMEDIES[name](fit)
    return sw.fit(recordings, threads=1, **faults.FAULTS[name].options | options)
