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
    step, name = length(value), str(unit).strip().casefold()
    factor = _SECONDS.get(name) or _SECONDS.get(name.removesuffix("s")) if name else float(step != 1)
    return float(f"{step * factor:.7g}") if step and factor else None
