"""The present, for a replay: the time of the records received."""

from collections.abc import Sequence

_JUMP_SECONDS, _PROOF_SECONDS = 1200.0, 600.0


def present(heard: Sequence[tuple[str, float]], confirmed: float) -> tuple[float, float]:
    """From the vehicles and times that came last: the present, and the latest time that two vehicles bear out.

    One vehicle that is far ahead of all others is not believed until it has gone on for ten minutes.
    """
    ranked = sorted((each for each in heard if each[0]), key=lambda each: -each[1])
    if not ranked:
        return confirmed, confirmed
    (leader, newest), rival = ranked[0], next((time for vehicle, time in ranked if vehicle != ranked[0][0]), None)
    if rival is None or newest - rival <= _JUMP_SECONDS:
        return max(newest, confirmed), max(rival or 0, confirmed)
    beyond = [time for vehicle, time in ranked if vehicle == leader and time > rival]
    last_rival = next(index for index, (vehicle, _) in enumerate(heard) if vehicle not in ("", leader))
    alone_since = [time for vehicle, time in heard[:last_rival] if vehicle == leader]
    believed = min(beyond) - rival <= _JUMP_SECONDS or (
        alone_since and max(alone_since) - min(alone_since) >= _PROOF_SECONDS
    )
    return max(newest if believed else rival, confirmed), confirmed
