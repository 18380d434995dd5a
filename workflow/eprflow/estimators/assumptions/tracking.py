"""What the steps of an observed system say: of its noise at two lags, of drift, and of where its headings came from."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from eprflow.estimates import Estimate, Rows, estimate
from eprflow.estimators.assumptions import groups, noise, rotation
from eprflow.estimators.assumptions.clips import clips, planar
from eprflow.estimators.assumptions.groups import Steps
from eprflow.physics.observed import Observed
from eprflow.physics.variables import Variable

PINNED = 0.01  # groups whose noise is this share of their particles' have been held in place
UNHINDERED = 0.03  # the change between lags, up to which single particles count as free
FEWEST_OF_A_SPECIES = 200
MEMORY = 0.6  # from one frame to the next, down to which the trapezoid rule is right within 3%
COPIED = 0.05  # a heading this close to the direction of motion, in units of its turn in a frame, was taken from it
LONGEST = 0.25  # of a periodic side: if many steps are longer, nothing tells which way round a particle went

Sample = tuple[Steps, Steps]  # single particles, and groups


def _noise(system: Observed, block: Variable, samples: list[Sample]) -> Rows:
    """From the groups; or from single particles, which are many more, where the groups show that they may."""
    singles, together = ([noise.fit(system, block, own) for own in side] for side in zip(*samples, strict=True))
    single, group = ([fit.noise for fit in side if fit] if side[0] else [] for side in (singles, together))
    bare = block.name != "g" and bool(group) and not (single and group[0].value < PINNED * single[0].value)
    free = len(single) > 1 and math.isclose(single[0].value, single[1].value, rel_tol=UNHINDERED)
    found = single if not bare or (free and abs(single[0].value - group[0].value) < 2 * group[0].stderr) else group
    rows = dict(zip((f"step_noise_{block.name}", f"step_noise_{block.name}_lag2"), found, strict=False))
    if found and not bare and block.name != "g":
        rows[f"step_noise_{block.name}_hindered"] = Estimate(1.0, 0.0)
    if bare and together[0] and (system.geometry.homogeneous or system.trap_stiffness):
        rows |= _rates(system, block, together[0])
    return rows


def _rates(system: Observed, block: Variable, fit: noise.Fit) -> Rows:
    """What else the groups show, if no wall pushes them and all are alike."""
    if system.species:
        return {}
    if block.odd:
        return {"friction_ratio": Estimate(*(system.inertial_time * part for part in fit.rate))}
    return {"v0_measured": fit.speed} if system.v0 and math.isfinite(fit.speed.stderr) else {}


def _of_species(samples: list[Sample], number: int) -> list[Sample]:
    return [(single.rows(single.species == number), own.rows(own.species == number)) for single, own in samples]


def _stated(system: Observed) -> list[Variable]:
    """The blocks whose diffusion coefficient is stated."""
    return [block for block in system.learned_variables if np.any(block.diffusion)]


def _noises(system: Observed, samples: list[Sample]) -> Iterator[tuple[str, Estimate]]:
    for block in _stated(system):
        yield from _noise(system, block, samples).items()
        for number, species in enumerate(system.species):
            own = _of_species(samples, number)
            if block.name == "g" or len(own[0][1].lag) >= FEWEST_OF_A_SPECIES:
                yield from ((f"{name}[{species.name}]", row) for name, row in _noise(system, block, own).items())


def _common_drift(system: Observed, single: Steps) -> Rows:
    """The mean velocity of all particles, and the EPR that it would pass for."""
    velocity = single.vectors["step"] / single.lag[:, None]
    count = np.bincount(single.pair)[None]
    parts = [estimate(np.bincount(single.pair, part)[None], count, of=np.divide) for part in velocity.T]
    speed, error = math.hypot(*(part.value for part in parts)), max(part.stderr for part in parts)
    epr = speed**2 / single.scales["x"].mean()
    return {"common_drift": Estimate(speed, error), "common_drift_epr": Estimate(float(epr), 0.0)}


def copied_heading(system: Observed, trajectory: xr.Dataset) -> bool:
    """Whether g is just the direction of a velocity or of a step. Time reversal would then flip it."""
    state = next(clips(trajectory)).state
    g, step = planar(state.g), planar(system.variable("x").increment(state.x[:-1], state.x[1:]))

    def typical_angle(a: np.ndarray, b: np.ndarray) -> float:
        products = a.conj() * b
        angles = np.abs(np.angle(products[np.abs(products) > 0]))
        return float(np.median(angles)) if angles.size >= noise.FEWEST else math.nan

    motions = [(g[:-1], step), (g[1:], step), (g[1:-1], step[:-1] + step[1:])]
    motions += [(g, planar(state.p))] if "p" in state.names else []
    turn = typical_angle(g[:-1], g[1:])
    return any(
        typical_angle(own, motion) < COPIED * turn for heading, motion in motions for own in (heading, heading.conj())
    )


def can_be_followed(system: Observed, single: Steps) -> bool:
    periods = np.asarray(system.periods)
    long = np.quantile(np.abs(single.vectors["step"]), groups.LONG_STEP, axis=0)
    return not (long > LONGEST * periods)[periods > 0].any()


def resolves_the_drift(single: Steps, together: Steps) -> bool:
    """Whether the groups' recorded forces cancel, or else last for a frame. If not, they would pass for noise."""
    before, after = together.vectors["drift_before"], together.vectors["drift_after"]
    cancels = np.mean(before**2) <= PINNED**2 * np.mean(single.vectors["drift_before"] ** 2)
    return bool(cancels or np.sum(before * after) > MEMORY * np.sum(before**2))


def _stated_turning(system: Observed, single: Steps) -> Rows:
    before, after = (planar(single.vectors[f"g_{end}"])[:, None] for end in ("before", "after"))
    law = rotation.decay(before, after, single.lag)
    if law.rate is None or law.turning is None:
        return {}
    return {"chirality_stated": Estimate(system.chirality, 0.0), "chirality": law.turning, "rate_measured": law.rate}


def measure(system: Observed, trajectory: xr.Dataset) -> Rows:
    """Rows for the summary. The noise is measured only to test a diffusion coefficient that is stated."""
    rows = {f"noise_stated_{own.name}": Estimate(float(np.mean(own.diffusion)), 0.0) for own in _stated(system)}
    rows |= {"v0_stated": Estimate(system.v0, 0.0)} if system.v0 else {}
    if "g" in trajectory and trajectory.sizes["frame"] > 1 and copied_heading(system, trajectory):
        rows["heading_from_motion"] = Estimate(1.0, 0.0)
    samples = [own for span in (1, 2) if _stated(system) and (own := groups.sample(system, trajectory, span))]
    if not samples:
        return rows
    single = samples[0][0]
    rows["frame_interval"] = Estimate(float(single.lag.mean()), 0.0)
    rows |= dict(_noises(system, samples))
    blurred = system.evidence == "recorded" and not resolves_the_drift(*samples[0])
    if blurred or not can_be_followed(system, single):
        return {name: row for name, row in rows.items() if not name.startswith(("step_noise_x", "v0_measured"))}
    if system.evidence == "increments":
        rows |= _common_drift(system, single) if "noise_stated_x" in rows else {}
        rows |= _stated_turning(system, single) if system.chirality and not system.species else {}
    return rows
