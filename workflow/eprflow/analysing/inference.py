"""The best evidence that the data support.

Each kind is a function of its name, which gives the keys that it needs or raises `Unsupported`.
"""

from typing import NamedTuple

from eprflow.analysing.contents import Inferences, Inferred
from eprflow.analysing.from_forces import recorded
from eprflow.analysing.from_velocities import inertia, velocities
from eprflow.analysing.measuring import Measurements, Unsupported
from eprflow.errors import EprflowError
from eprflow.estimators.assumptions import noise, tracking

CLOSE = 0.5  # the frame interval times the rate of rotation, up to which increments say more than free rotation


class Choice(NamedTuple):
    evidence: str | None  # None if the data support none
    inferred: Inferences
    passed_over: dict[str, str]  # the other kinds, each with what speaks against it, if anything does


def _has_law(data: Measurements) -> bool:
    return data.stated("force") not in (None, "unknown")


def force_law(data: Measurements) -> Inferences:
    if not _has_law(data):
        raise Unsupported("no system.force is stated")
    found = inertia(data) if data.stated("mass") else data.eps()
    return found if data.kind == "tracer" else found | data.rate(data.turns, "rate_measured")


def increments(data: Measurements) -> Inferences:
    if data.stated("mass"):
        raise Unsupported("system.mass is stated")
    if data.stated("eps") == 0 or data.stated("orientation_only") or data.request.states("training.resolution"):
        raise Unsupported("what is stated asks for the orientational part alone")
    if data.single is None or len(data.single.lag) < noise.FEWEST:
        raise Unsupported("too few particles are followed from one frame to the next")
    return data.never_turning() if data.stated_rate else {}


def free_rotation(data: Measurements) -> Inferences:
    data.require_every_particle()
    if data.stated("mass"):
        raise Unsupported("system.mass is stated")
    if data.trajectory.attrs.get("open_view") and not data.stated("trap_stiffness"):
        raise Unsupported("the file has no box")
    return data.free_rotation()


def _frames_are_close(data: Measurements) -> bool:
    if data.single is None or not tracking.can_be_followed(data.contents.system(), data.single):
        return False
    if data.kind == "tracer":
        return True
    system = data.contents.system()
    turning = noise.fit(system, system.variable("g"), data.single)
    return turning is not None and turning.noise.value * data.single.lag.mean() <= CLOSE


def choose(data: Measurements, tries_all: bool) -> Choice:
    """Take the stated kind of evidence, or else the first that the data support. `tries_all` tests the rest too."""
    stated = data.stated("evidence") or ("force_law" if _has_law(data) else None)
    last = (increments, free_rotation) if _frames_are_close(data) else (free_rotation, increments)
    supported, objections = {}, {}
    for kind in (force_law, recorded, velocities, *last):
        try:
            supported[kind.__name__], objections[kind.__name__] = kind(data), ""
        except Unsupported as why:
            objections[kind.__name__] = str(why)
        is_decided = kind.__name__ == stated if stated else bool(supported)
        if is_decided and not tries_all:
            break
    if stated and stated not in supported:
        raise EprflowError(f"system.evidence = {stated!r}: {objections[stated]}")
    if not (chosen := stated or next(iter(supported), None)):
        return Choice(None, {}, objections)
    del objections[chosen]
    return Choice(
        chosen, supported[chosen] | {"system.evidence": Inferred(chosen, "the best that the data support")}, objections
    )
