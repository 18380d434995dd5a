"""What is measured of a file, once, for all kinds of evidence."""

import functools
from collections.abc import Iterator

import numpy as np

from eprflow.analysing.contents import Contents, Inferences, Inferred
from eprflow.analysing.request import Request
from eprflow.checks import assumptions
from eprflow.checks.base import Check
from eprflow.estimates import SIGNIFICANT, Estimate, Rows, with_error
from eprflow.estimators.assumptions import groups, rotation, tracking
from eprflow.estimators.assumptions.groups import Steps

COASTS = 0.9  # the correlation of steps with velocities, from which on particles have inertia
DIFFERENT = 0.1  # the share by which a measurement must differ from a value, and clearly, to replace it
RATES = {"abp": "rotational_diffusion", "aoup": "gamma"}


class Unsupported(Exception):
    """Why the data cannot give one kind of evidence."""


def measured(estimate: Estimate, how: str) -> Inferred:
    return Inferred(estimate.value, f"measured {how}: {with_error(estimate)}")


def differs(own: Estimate, usual: float) -> bool:
    return abs(own.value - usual) > max(DIFFERENT * usual, SIGNIFICANT * own.stderr)


class Measurements:
    def __init__(self, contents: Contents, request: Request) -> None:
        self.contents, self.request, self.trajectory = contents, request, contents.trajectory
        self.stated, self.kind = request.system, self.trajectory.attrs["system"]
        self.stated_rate = self.stated("gamma") or self.stated("rotational_diffusion")
        self.species = self.trajectory.attrs.get("species", [])

    @functools.cached_property
    def steps(self) -> Rows:
        """`step_noise_<block>` is the diffusion itself."""
        return tracking.measure(self.contents.system(), self.trajectory)

    @property
    def diffusions(self) -> Rows:
        """Where torques or contacts hold the steps back, they are carried to no lag: too low a D inflates the EPR."""
        found = dict(self.steps)
        for name, first in self.steps.items():
            stem, bracket, species = name.partition("[")
            second = self.steps.get(f"{stem}_lag2{bracket}{species}")
            hindered = stem == "step_noise_g" or f"{stem}_hindered{bracket}{species}" in found
            if hindered and second and second.value < first.value:
                found[name] = Estimate(2 * first.value - second.value, 2 * first.stderr)
        return found

    @functools.cached_property
    def sample(self) -> tuple[Steps, Steps] | None:
        return groups.sample(self.contents.system(), self.trajectory)

    @functools.cached_property
    def single(self) -> Steps | None:
        """The steps of single particles, if any is followed."""
        return groups.singles(self.contents.system(), self.trajectory)

    @functools.cached_property
    def turns(self) -> Rows:
        return rotation.measure(self.contents.system(), self.trajectory)

    @functools.cached_property
    def coasts(self) -> bool:
        if "p" not in self.trajectory or self.single is None:
            return False
        step, flight = self.single.vectors["step"], self.single.middle("p") * self.single.lag[:, None]
        return bool(np.sum(step * flight) > COASTS * np.linalg.norm(step) * np.linalg.norm(flight))

    def contradiction(self, rows: Rows, *checks: Check) -> str | None:
        limits, scopes = self.request.typed.checks, assumptions.scopes(rows).values()
        return next(filter(None, (check.evidence(own, limits) for own in scopes for check in checks)), None)

    def require_every_particle(self) -> None:
        if self.trajectory.attrs.get("has_gaps"):
            raise Unsupported("particles come and go")

    # ----- the keys that several kinds of evidence share

    def _by_species(self, key: str, rows: Rows, name: str, usual: float) -> Iterator[tuple[str, Inferred]]:
        for entry in self.species:
            own = rows.get(f"{name}[{entry['name']}]")
            if own and f"{name}_hindered[{entry['name']}]" not in rows and differs(own, usual):
                yield f"system.species.{entry['name']}.{key}", measured(own, "for this species")

    def eps(self) -> Inferences:
        if self.stated("eps") is not None:
            return {}
        if not (eps := self.diffusions.get("step_noise_x")) or not eps.value > 0:
            raise Unsupported("the frames are too far apart or too few to measure the diffusion; state system.eps")
        found = {"system.eps": measured(eps, "from the steps")}
        return found | dict(self._by_species("eps", self.steps, "step_noise_x", eps.value))

    def never_turning(self) -> Inferences:
        """A rate of 0 for each species that keeps its orientation."""
        return {
            f"system.species.{entry['name']}.{RATES[self.kind]}": Inferred(0, "it never turns")
            for entry in self.species
            if entry.get("gamma") == 0 and self.kind in RATES and not self.request.states("system.species")
        }

    def rate(self, rows: Rows, name: str) -> Inferences:
        """There is none if the frames do not show it. g is then seen but not learned."""
        if self.kind == "tracer":
            return {}
        key, each = RATES[self.kind], [row for own, row in rows.items() if own.partition("[")[0] == name]
        still = self.never_turning()
        if self.stated_rate or not each:
            return still
        found = {f"system.{key}": measured(each[0], "from the turns")}
        return found | still | dict(self._by_species(key, rows, name, each[0].value))

    def free_rotation(self) -> Inferences:
        if self.kind == "tracer":
            raise Unsupported("the file has no orientations")
        found = self.rate(self.turns, "rate_measured")
        if not (self.stated_rate or f"system.{RATES[self.kind]}" in found):
            raise Unsupported("orientations forget themselves within a frame; state system.rotational_diffusion")
        if torques := self.contradiction(self.turns, assumptions.torques, assumptions.jumps):
            raise Unsupported(f"particles do not turn freely: {torques}")
        for suffix, rows in assumptions.scopes(self.turns).items():
            if assumptions.chirality.evidence(rows, self.request.typed.checks):
                owner = f"species.{suffix.removeprefix(' for ')}." if suffix else ""
                found[f"system.{owner}chirality"] = measured(rows["chirality"], "from the turns")
        return found

    def rotation(self) -> Inferences:
        """Beside recorded forces or velocities."""
        if self.trajectory.attrs.get("has_torques") and self.kind == "abp":
            return self.rate(self.diffusions, "step_noise_g")
        try:
            return self.free_rotation()
        except Unsupported as why:
            if self.kind != "tracer" and not self.stated_rate:
                self.contents.notes.append(f"the orientational part is left out, as {why}")
            return {}
