"""What the name of a column or variable says that it holds."""

import re

_NUMBERED = r"(?:id|identifier|no|nr|n|num|number|index|idx)"
_TIME = re.compile(
    r"t|(elapsed|rel|relative)?(times?|zeit|temps|tiempo|tempo|tijd)(stamps?|points?)?|elapsed"
    r"|date(time)?|(milli|micro)?seconds|secs?|minutes"
)
_TIME_WORDS = {"t", "time", "timestep", "timestamp", "frame", "slice"}
_FRAME = re.compile(rf"frames?{_NUMBERED}?")
_COUNTER = re.compile(rf"(sample|index|idx|step|row)s?{_NUMBERED}?")
_TRACED = (
    r"(?:trace|track|tracklet|traj|trajectory|molecule|particle|sweep|trial|episode|recording"
    r"|animal|individual|subject|participant|cell)"
)
_ID = re.compile(
    rf"ids?|{_TRACED}(local)?({_NUMBERED}s?|name|label)?|(id|no|nr){_TRACED}|(mol|tag(local)?)(id|identifier)"
)
_SOURCE = re.compile(rf"(file|movie|video|fov|session|run|experiment|replicate)({_NUMBERED}|name)?")


def words(name: str) -> list[str]:
    """The same for TRACK_ID, trackId, track.id and Track ID."""
    return re.findall(r"[^\W_º]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def plain(name: str) -> str:
    return "".join(words(name))


def is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(plain(name)))


def hints_at_time(name: str) -> bool:
    """Whether it could order the rows, as POSITION_T does, or be a measurement, as dwell_time is."""
    return is_counter(name) or bool(_TIME_WORDS.intersection(words(name)))


def is_frame(name: str) -> bool:
    return bool(_FRAME.fullmatch(plain(name)))


def is_counter(name: str) -> bool:
    return name == "#" or bool(_COUNTER.fullmatch(plain(name)))


def is_id(name: str) -> bool:
    """Whether it names what a trace is of."""
    # I_D and I_d are currents.
    return bool(_ID.fullmatch(plain(name))) and words(name) != ["i", "d"]


def may_be_id(name: str) -> bool:
    """Whether it identifies something, which could be a bird or a state."""
    return is_id(name) or (words(name)[-1:] in (["id"], ["identifier"]) and not is_frame(name))


def is_source(name: str) -> bool:
    """Whether it names a batch of traces, in each of which ids may start again."""
    return bool(_SOURCE.fullmatch(plain(name)))
