"""The time between volumes, as headers state it."""

from ...scan.patient_space import length

_SECONDS = {
    **dict.fromkeys(["s", "sec", "second"], 1.0),
    **dict.fromkeys(["ms", "msec", "millisecond"], 1e-3),
    **dict.fromkeys(["us", "\N{GREEK SMALL LETTER MU}s", "usec", "microsecond"], 1e-6),
    **dict.fromkeys(["min", "minute"], 60.0),
    **dict.fromkeys(["h", "hr", "hour"], 3600.0),
}


def time_step_of(value: object, unit: object = "") -> float | None:
    """The step in seconds, or None. Without a unit it is in seconds, but 1 then means unknown."""
    step = length(value)
    if step is None:
        return None
    name = str(unit).strip().casefold()
    if not name:
        if step == 1:
            return None
        name = "s"
    if name not in _SECONDS:
        name = name.removesuffix("s")
    if name not in _SECONDS:
        return None
    return float(f"{step * _SECONDS[name]:.7g}")
