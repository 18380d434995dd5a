"""The families of recordings in the study of calibration. Each is a function of a seed, and of whether it is driven."""

import flaws
import numpy as np
import recordings
from recordings import DIFFUSION, FAST, SLOW, Recording

FINER = 5  # the frames that a blurred one is the mean of
STEP = np.sqrt(2 * DIFFUSION * FAST)  # of one bead, along one axis
FILM = {"frames": 300, "n": 24}  # of many particles


def rng_for(seed):
    return np.random.default_rng([seed, 9])


def gyrator(seed, driven, frames=20_000, finer=1):
    return recordings.gyrator(seed, frames * finer, FAST / finer, heat=5.0 if driven else 1.0)


def ring(seed, driven, frames=10_000, finer=1):
    return recordings.ring(seed, frames * finer, FAST / finer, omega=1.5 * driven, substeps=recordings.FINE // finer)


def chain(seed, driven, beads=2, frames=10_000, finer=1):
    return recordings.chain(seed, beads, frames * finer, 0.05 / finer, cold=1.0 if driven else 10.0)


def wide_series(seed, driven, channels=30):
    """A current in one plane, hidden among many channels."""
    rates = np.diag(np.linspace(1, 3, channels))
    rates[:2, :2] -= 2.0 * driven * recordings.QUARTER_TURN
    mixing = rng_for(seed).normal(size=(channels, channels))
    recording = recordings.linear(seed, rates, np.eye(channels), 0.05, 4000)
    return recording._replace(x=recording.x @ mixing, is_series=True)


def circling(seed, driven, frames=FILM["frames"], n=FILM["n"], finer=1):
    return recordings.circling(seed, frames * finer, n, omega=2.0 * driven, rate=1.0, dt=SLOW / finer)


def one_channel(seed, driven):
    """Only one of the coordinates is recorded, and it is far from Gaussian."""
    recording = ring(seed, driven)
    return recording._replace(x=recording.x[..., :1], is_series=True)


def beside_stuck(seed, driven):
    moving = ring(seed, driven, frames=5000)
    stuck = Recording(np.tile([[4.0, 1.0], [-2.0, 5.0]], (len(moving.x), 1, 1)), FAST, 0.0)
    return flaws.with_noise(recordings.together(moving, stuck), rng_for(seed), recordings.TRACKING_ERROR)


def discs(seed, driven):
    return recordings.two_temperatures(seed, frames=600 if driven else 200, n=40, cold=0.05 if driven else 0.5)


def swept_along(seed, _):
    """The stage carries free beads across the view many times."""
    return flaws.in_view(flaws.on_stage(recordings.free(seed, 4000, 40, side=21), velocity=(3, 0)), 20, 21)


def creeping(recording):
    return flaws.on_stage(recording, velocity=(0.4, 0))


# Each of these is run both at equilibrium and driven.
EITHER = {
    "one bead: clean": gyrator,
    "one bead: a wall that hinders": lambda seed, driven: recordings.hindered(seed, 10_000, omega=6.0 * driven),
    "one bead: open shutter": lambda seed, driven: flaws.blurred(ring(seed, driven, finer=FINER), FINER),
    "one bead: localisation noise": lambda seed, driven: flaws.with_noise(ring(seed, driven), rng_for(seed), STEP),
    "one bead: blur and noise that cancel": lambda seed, driven: flaws.with_noise(
        flaws.blurred(ring(seed, driven, finer=FINER), FINER), rng_for(seed), 0.4 * STEP
    ),
    "one bead: symmetric low-pass": lambda seed, driven: flaws.smoothed(ring(seed, driven), 5),
    "one bead: causal low-pass": lambda seed, driven: flaws.lagging(gyrator(seed, driven), 2),
    "one bead: gaps": lambda seed, driven: flaws.with_gaps(ring(seed, driven), rng_for(seed), 0.2, 3),
    "one bead: viscoelastic": lambda seed, driven: recordings.viscoelastic(seed, 10_000, omega=12.0 * driven),
    "one bead: 1000 frames": lambda seed, driven: ring(seed, driven, frames=1000),
    "series: 5 channels": lambda seed, driven: chain(seed, driven, beads=5, frames=20_000 if driven else 5000),
    "series: 30 channels": wide_series,
    "series: symmetric low-pass": lambda seed, driven: flaws.smoothed(chain(seed, driven), 3),
    "series: blur and gaps": lambda seed, driven: flaws.with_gaps(
        flaws.blurred(chain(seed, driven, finer=FINER), FINER), rng_for(seed), 0.1
    ),
    "many: polydisperse": lambda seed, driven: recordings.polydisperse(circling(seed, driven), seed),
    "many: tethered, open shutter": lambda seed, driven: recordings.tethered(
        flaws.blurred(circling(seed, driven, finer=FINER), FINER), seed
    ),
    "many: a wall that hinders": lambda seed, driven: recordings.hindered(seed, omega=6.0 * driven, **FILM),
    "many: causal low-pass and gaps": lambda seed, driven: flaws.with_gaps(
        flaws.lagging(circling(seed, driven), 1), rng_for(seed), 0.1
    ),
    "many: 30 frames": lambda seed, driven: circling(seed, driven, frames=30, n=100),
    "many: soft discs": discs,
}
# These are only run at equilibrium.
PASSIVE = {
    "one bead: 200 frames": lambda seed, driven: gyrator(seed, driven, frames=200),
    "series: one channel": one_channel,
    "many: one free and two stuck": beside_stuck,
    "many: viscoelastic": lambda seed, _: recordings.tethered(recordings.viscoelastic(seed, **FILM), seed),
    "many: come and go": lambda seed, _: recordings.come_and_go(seed, frames=200, n=40),
}
# The particles are at equilibrium, but their record is truly irreversible. Only the verdict can say so.
ARTEFACTS = {
    "one bead: a stage that creeps": lambda seed, _: creeping(gyrator(seed, False)),
    "one bead: causal low-pass at a wall": lambda seed, _: flaws.lagging(recordings.hindered(seed, 150_000), 0.8),
    "three beads: a stage that creeps": lambda seed, _: creeping(
        recordings.tethered(circling(seed, False, frames=1000, n=3), seed)
    ),
    "many: a stage that races": swept_along,
    "many: a stage that creeps": lambda seed, _: recordings.drift(seed, frames=500, n=40),
    "many: a stage that shakes": lambda seed, _: recordings.vibration(seed, frames=500, n=40),
    "many: swapped links": lambda seed, _: recordings.mislinked(seed, frames=500, n=40),
}
