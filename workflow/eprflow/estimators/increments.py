"""The estimator for steps between close frames, and what the steps of any observed system say of its assumptions.

The steps test a stated diffusion coefficient D at lags of one and two frames. They also show a drift that all
particles share, and an orientation that was merely computed from the motion.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from eprflow.estimates import SIGNIFICANT, Estimate, Rows
from eprflow.estimators.base import Estimator, Observations
from eprflow.estimators.drift import common_speed
from eprflow.estimators.free_rotation import correlation, decay_factor, measure_decay
from eprflow.estimators.sampling import (
    LONG_STEP,
    SLOWLY_VARYING,
    Sample,
    Steps,
    clips,
    lasts,
    periodic_sides,
    steps_with_groups,
)
from eprflow.physics.geometry import is_present
from eprflow.physics.observed import Observed
from eprflow.physics.state import State, cross, dot
from eprflow.physics.systems.base import System
from eprflow.physics.variables import Direction, Variable
from eprflow.storage import trajectories
from eprflow.storage.trajectories import Region

FEWEST_STEPS, FEWEST_GROUPS_OF_A_SPECIES = 30, 200
LEAST_CORRELATION = 0.2  # of a variable between frames, below which its steps say little of D
RESOLVED = 0.6  # the correlation between frames, down to which the trapezoid rule is right within 3%
ANISOTROPIC = 0.1  # the share by which D may differ between directions before the largest is taken
PINNED = 0.01  # groups that diffuse by this share of their particles' D have been held in place
UNHINDERED = 0.03  # the change in D from one lag to two, up to which single particles count as free
COPIED = 0.05  # a heading this close to the direction of motion, in units of its turn in a frame, was taken from it
AMBIGUOUS = 0.25  # of a periodic side; if many steps are longer, nothing tells which way round a particle went
UNMEASURED = Estimate(0.0, math.inf)


class Increments(Estimator):
    """Estimate v from consecutive frames, with no knowledge of the forces.

    As the lag τ shrinks, the mean of Δr/τ given the midpoint of the step tends to v (the paper's appendix, "Two
    stochastic characterizations of v"). So Δr/τ stands in for v, and the loss needs no divergence.

    A step and its reverse have the same midpoint. So under detailed balance no field has a negative loss, at any lag,
    provided that the choice of steps cannot tell the first frame from the second.

    The estimator assumes that all variables are even under time reversal. A network that is trained alone also
    assumes the stated D, which the basis does not need.
    """

    name = "increments"
    paired = True

    def observations(self, system: System, trajectory: xr.Dataset, starts: Region, span: int = 1) -> Observations:
        frames = [trajectories.flat(trajectories.read(trajectory, starts.later(n))) for n in range(span + 1)]
        time = trajectory["time"].values
        lag = np.tile(time[starts.later(span).frames] - time[starts.frames], len(starts.replicas))
        followed = np.all([is_present(frame.x) for frame in frames], 0)
        followed &= trajectories.is_usual(lag / span, trajectory)[:, None]
        steps = across(system, frames[0], frames[-1], lag.astype(np.float32))
        return Observations(*(state.map(lambda part: np.where(followed[..., None], part, np.nan)) for state in steps))

    def assumptions(self, system: System, trajectory: xr.Dataset, fields: xr.Dataset | None, earlier: Rows) -> Rows:
        """The steps are the only test of D, so they are measured beside recorded forces and velocities too."""
        return measure_steps(system, trajectory) if isinstance(system, Observed) else {}


def across(system: System, before: State, after: State, lag: np.ndarray) -> Observations:
    """Return the midpoint of each pair of frames, and the rate of change across the pair."""
    steps = {
        variable.name: variable.increment(before[variable.name], after[variable.name]) for variable in system.variables
    }
    middle = State(**{name: system.variable(name).midpoint(before[name], step) for name, step in steps.items()})
    return Observations(middle, State(**steps).map(lambda step: step / lag[:, None, None]))


# ----- the diffusion coefficient of one variable


class Diffusion(NamedTuple):
    """What the steps of one variable show."""

    ratio: Estimate  # its diffusion coefficient over the stated one
    decay_rate: Estimate  # the rate at which it decorrelates
    speed: Estimate = UNMEASURED  # the part of its rate of change that is along g


def _rotational_diffusion(system: Observed, steps: Steps) -> Diffusion | None:
    """Fit the correlation exp(−(d − 1) D_r τ) of a unit vector."""
    kept, lag = correlation(*steps.ends("g"))[0], steps.lag.mean()
    if kept.value < max(LEAST_CORRELATION, SIGNIFICANT * kept.stderr):
        return None
    rate = Estimate(-math.log(kept.value) / lag, kept.stderr / kept.value / lag)
    stated = decay_factor(system) * steps.diffusion["g"].mean()
    return Diffusion(Estimate(rate.value / stated, rate.stderr / stated), rate)


def _predictors(system: Observed, name: str, steps: Steps) -> dict[str, np.ndarray]:
    """Return what may drive a step beside the noise: a trap or friction, swimming, and a common drift."""
    before = steps.vectors[f"{name}_before"]
    predictors = {"itself": np.where(periodic_sides(system) > 0, 0, before) if name == "x" else before}
    if name != "g" and "g_before" in steps.vectors:
        by_species = {f"g{number}": steps.middle(f"g{number}") for number in range(len(system.species))}
        predictors |= by_species or {"swimming": steps.middle("g")}
    root_of_size = np.sqrt(steps.size)[:, None]
    return predictors | {f"axis{number}": root_of_size * axis for number, axis in enumerate(np.eye(system.dimension))}


def _squares_along_the_noisiest(residual: np.ndarray) -> np.ndarray:
    """Return each row's mean square. One D serves all directions, and too small a D would inflate the EPR."""
    variances, directions = np.linalg.eigh(residual.T @ residual / len(residual))
    tolerance = max(ANISOTROPIC, SIGNIFICANT / math.sqrt(len(residual)))
    if variances[-1] - variances.mean() > tolerance * variances.mean():
        return (residual @ directions[:, -1]) ** 2
    return (residual**2).mean(-1)


def _linear_diffusion(system: Observed, name: str, steps: Steps) -> Diffusion | None:
    """Fit an Ornstein-Uhlenbeck process. With the correlation c = exp(−λτ), its noise has variance D (1 − c²)/λ."""
    before, after = steps.ends(name)
    step = steps.vectors["step"] if name == "x" else after - before
    weight = np.sqrt(steps.lag / (2 * steps.diffusion[name]))[:, None]
    predictors = _predictors(system, name, steps)
    design = np.stack([(weight * predictor).ravel() for predictor in predictors.values()], -1)
    target = (weight * step / steps.lag[:, None]).ravel()
    norms = np.where(design.any(0), np.linalg.norm(design, axis=0), np.inf)  # a predictor that is zero gets no slope
    inverse = np.linalg.pinv((design / norms).T @ (design / norms)) / np.outer(norms, norms)
    slopes = inverse @ (design.T @ target)
    residual = (target - design @ slopes).reshape(step.shape)
    fitted = dict(zip(predictors, map(Estimate, slopes, np.sqrt(np.diag(inverse) * residual.var())), strict=True))

    lag = steps.lag.mean()
    kept = min(1 + fitted["itself"].value * lag, 1 - 1e-9)
    if kept < LEAST_CORRELATION:
        return None
    rate = Estimate(-math.log(kept) / lag, fitted["itself"].stderr / kept)
    unfitted_share = 1 - len(slopes) / residual.size
    ratios = _squares_along_the_noisiest(residual) * 2 * rate.value * lag / (1 - kept**2) / unfitted_share
    ratio = Estimate(float(ratios.mean()), float(ratios.std()) / math.sqrt(len(ratios)))
    return Diffusion(ratio, rate, fitted.get("swimming", UNMEASURED))


def fit_diffusion(system: Observed, variable: Variable, steps: Steps) -> Diffusion | None:
    """Fit a variable's diffusion. Return None if the steps are too few, or the frames too far apart."""
    steps = steps.select(steps.diffusion[variable.name] > 0)
    if len(steps.lag) < FEWEST_STEPS:
        return None
    if isinstance(variable, Direction):
        return _rotational_diffusion(system, steps)
    return _linear_diffusion(system, variable.name, steps)


def _fits_by_lag(system: Observed, variable: Variable, by_lag: list[Steps]) -> list[Diffusion]:
    """Return the fits at the lags that allow one, or none if the first lag does not."""
    fits = [fit_diffusion(system, variable, steps) for steps in by_lag]
    return [fit for fit in fits if fit] if fits[0] else []


def _are_unhindered(particles: list[Diffusion], groups: Diffusion) -> bool:
    """Return whether single particles show the same D at both lags, and that of the groups."""
    if len(particles) < 2:
        return False
    first, second = (fit.ratio.value for fit in particles)
    return math.isclose(first, second, rel_tol=UNHINDERED) and abs(first - groups.ratio.value) < 2 * groups.ratio.stderr


def _rows_by_lag(name: str, fits: list[Diffusion]) -> Rows:
    return dict(zip((name, f"{name}_lag2"), (fit.ratio for fit in fits), strict=False))


def _measure_diffusion(system: Observed, variable: Variable, samples: list[Sample]) -> Rows:
    """Measure D from the groups, or from single particles where those are unhindered, since they are many more."""
    name = f"step_noise_{variable.name}"
    particles = _fits_by_lag(system, variable, [sample.particles for sample in samples])
    if variable.name == "g":
        return _rows_by_lag(name, particles)
    groups = _fits_by_lag(system, variable, [sample.groups for sample in samples])
    if not groups or (particles and groups[0].ratio.value < PINNED * particles[0].ratio.value):
        return _rows_by_lag(name, particles) | {f"{name}_hindered": Estimate(1.0, 0.0)} if particles else {}
    rows = _rows_by_lag(name, particles if _are_unhindered(particles, groups[0]) else groups)
    # The groups also show the friction or v0, if all particles are alike and no wall pushes them.
    if (system.geometry.homogeneous or system.trap_stiffness) and not system.species:
        if variable.odd:
            rows["friction_ratio"] = Estimate(*(system.inertial_time * part for part in groups[0].decay_rate))
        elif system.v0 and math.isfinite(groups[0].speed.stderr):
            rows["v0_measured"] = groups[0].speed
    return rows


def _measure_mixed_species(system: Observed, by_lag: list[Steps]) -> Rows:
    """Measure one species' D from its single particles, if their recorded forces hardly change between frames.

    A molecule's steps and its force balance show only the mean D of its beads, while the EPR rests on the differences.
    In a dense mixture without bonds, `recorded.py` balances the forces of each species, and only the stated D is noted.
    """
    rows: Rows = {}
    if system.evidence == "recorded" and len(set(system.by_species("eps"))) > 1 and len(by_lag[0].lag):
        rows["noise_stated_x"] = Estimate(float(by_lag[0].diffusion["x"].mean()), 0.0)
    if system.bonds is not None and lasts(*by_lag[0].ends("drift"), SLOWLY_VARYING):
        rows |= _rows_by_lag("step_noise_x", _fits_by_lag(system, system.variable("x"), by_lag))
    return rows


def _measure_by_species(system: Observed, variable: Variable, samples: list[Sample]) -> Rows:
    rows: Rows = {}
    for number, species in enumerate(system.species):
        selected = [Sample(*(steps.select(steps.species == number) for steps in sample)) for sample in samples]
        if variable.name == "g" or len(selected[0].groups.lag) >= FEWEST_GROUPS_OF_A_SPECIES:
            measured = _measure_diffusion(system, variable, selected)
        elif variable.name == "x" and "drift_before" in selected[0].particles.vectors:
            measured = _measure_mixed_species(system, [sample.particles for sample in selected])
        else:
            continue
        rows |= {f"{name}[{species.name}]": row for name, row in measured.items()}
    return rows


# ----- what else the steps show


def can_be_followed(system: Observed, steps: Steps) -> bool:
    """Return whether the steps are short enough to tell which way round the box a particle went."""
    sides = periodic_sides(system)
    long_step = np.quantile(np.abs(steps.vectors["step"]), LONG_STEP, axis=0)
    return not (long_step > AMBIGUOUS * sides)[sides > 0].any()


def resolves_the_drift(sample: Sample) -> bool:
    """Return whether the groups' recorded forces cancel or last for a frame. If not, they would pass for noise."""
    before, after = sample.groups.ends("drift")
    cancels = np.mean(before**2) <= PINNED**2 * np.mean(sample.particles.vectors["drift_before"] ** 2)
    return bool(cancels or lasts(before, after, RESOLVED))


def _common_drift(system: Observed, steps: Steps) -> Rows:
    """Measure the speed at which all particles drift together, and the EPR that this would pass for."""
    speed = common_speed(system, steps)
    epr = speed.value**2 / steps.diffusion["x"].mean()
    return {"common_drift": speed, "common_drift_epr": Estimate(float(epr), 0.0)}


def mirrored(vectors: np.ndarray) -> np.ndarray:
    """Reverse the y component, as `data.mirrored` does to the orientations."""
    return np.where(np.arange(vectors.shape[-1]) == 1, -vectors, vectors)


def _typical_angle(a: np.ndarray, b: np.ndarray) -> float:
    """Return the median angle between two sets of vectors, leaving out those that are zero or absent."""
    along, sideways = dot(a, b), np.linalg.norm(cross(a, b), axis=-1)
    angles = np.arctan2(sideways, along)[np.hypot(along, sideways) > 0]
    return float(np.median(angles)) if angles.size >= FEWEST_STEPS else math.nan


def is_heading_copied(system: Observed, trajectory: xr.Dataset) -> bool:
    """Return whether g is just the direction of a velocity or of a step, which time reversal would flip."""
    state = next(clips(trajectory)).state
    g, step = state.g.astype(float), system.variable("x").increment(state.x[:-1], state.x[1:])
    motions = [(g[:-1], step), (g[1:], step), (g[1:-1], step[:-1] + step[1:])]
    if "p" in state.names:
        motions.append((g, state.p))
    limit = COPIED * _typical_angle(g[:-1], g[1:])
    return any(
        _typical_angle(heading, motion) < limit or _typical_angle(mirrored(heading), motion) < limit
        for heading, motion in motions
    )


def measure_steps(system: Observed, trajectory: xr.Dataset) -> Rows:
    """Measure what the steps say of an observed system. D is measured only for variables that have a stated one."""
    stated = [variable for variable in system.learned_variables if np.any(variable.diffusion)]
    rows = {f"noise_stated_{variable.name}": Estimate(float(np.mean(variable.diffusion)), 0.0) for variable in stated}
    if system.v0:
        rows["v0_stated"] = Estimate(system.v0, 0.0)
    if "g" in trajectory and trajectory.sizes["frame"] > 1 and is_heading_copied(system, trajectory):
        rows["heading_from_motion"] = Estimate(1.0, 0.0)
    samples = [sample for span in (1, 2) if stated and (sample := steps_with_groups(system, trajectory, span))]
    if not samples:
        return rows

    steps = samples[0].particles
    rows["frame_interval"] = Estimate(float(steps.lag.mean()), 0.0)
    for variable in stated:
        rows |= _measure_diffusion(system, variable, samples) | _measure_by_species(system, variable, samples)
    if (system.evidence == "recorded" and not resolves_the_drift(samples[0])) or not can_be_followed(system, steps):
        return {name: row for name, row in rows.items() if not name.startswith(("step_noise_x", "v0_measured"))}
    if system.evidence == "increments" and "noise_stated_x" in rows:
        rows |= _common_drift(system, steps)
    if system.evidence == "increments" and system.chirality and not system.species:
        turning = measure_decay(system, *steps.ends("g"), steps.lag)
        if "chirality" in turning:
            rows |= turning | {"chirality_stated": Estimate(system.chirality, 0.0)}
    return rows
