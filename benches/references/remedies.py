"""What a user would do on reading each fault's warning. Each takes the fit, and gives what to fit instead."""

import re

import numpy as np

import switchsde as sw
from references import faults


def _finding(fit, kind):
    return next(one for one in fit.findings if one.kind == kind)


def blank_the_stretch(fit):
    found, (one,) = _finding(fit, "stretch"), fit.recordings
    inside = (found.start <= one.times) & (one.times <= found.stop)
    return one.replace(values=np.where(inside, np.nan, one.values[:, 0])), {}


def leave_out_the_odd(fit):
    odd = _finding(fit, "recordings-differ").recordings
    return [one for index, one in enumerate(fit.recordings) if index not in odd], {}


def with_exposure(fit):
    return [one.replace(exposure=one.dt) for one in fit.recordings], {}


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
    "transient": give(transient=True),
    "bleaching": give(bleaching=True),
    "brightness": give(per_recording="gain"),
    "repeated-samples": keep_one_of_each,
    "offsets": give(per_recording="offset"),
    "ramp": give(baseline=True),
    "swell": give(baseline=True),
    "baseline-jumps": give(baseline=True),
    "hum": give(mains=50),
    "crackle": give(robust=True),
    "heavy-tails": give(robust=True),
    "wild-fixes": give(robust=True),
    "motion-blur": with_exposure,
}


def mended(name, fit):
    recordings, options = REMEDIES[name](fit)
    return sw.fit(recordings, threads=1, **faults.FAULTS[name].options | options)
