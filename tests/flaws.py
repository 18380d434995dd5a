"""What cameras, stages and trackers do to a `Recording`. None of it changes the EPR of the particles themselves."""

import numpy as np
from scipy.signal import lfilter
from scipy.spatial import cKDTree

SETTLED = 12  # time constants, after which a filter has forgotten its start


def with_noise(recording, rng, error):
    """An error of localisation, new in every frame."""
    return recording._replace(x=recording.x + error * rng.normal(size=recording.x.shape))


def blurred(recording, merged, shutter=1.0):
    """Each frame is the mean over the first of `merged` finer ones. The shutter is open for this share of them."""
    x = recording.x[: len(recording.x) // merged * merged]
    x = x.reshape(-1, merged, *x.shape[1:])[:, : max(round(shutter * merged), 1)].mean(1)
    return recording._replace(x=x, dt=recording.dt * merged)


def smoothed(recording, width):
    """A symmetric low-pass filter: a Hann window over so many frames."""
    weights = np.hanning(width + 2)[1:-1]
    return recording._replace(x=lfilter(weights, weights.sum(), recording.x, axis=0)[width - 1 :])


def lagging(recording, frames):
    """A causal low-pass filter with this time constant. Only Gaussian signals stay reversible."""
    kept, first = np.exp(-1 / frames), recording.x[0]
    x = first + lfilter([1 - kept], [1, -kept], recording.x - first, axis=0)
    return recording._replace(x=x[round(SETTLED * frames) :])


def with_gaps(recording, rng, share, length=1):
    """About this share of the detections is missed, in runs of so many frames."""
    frames, n, _ = recording.x.shape
    are_missed = lfilter(np.ones(length), 1, rng.random((frames, n)) < share / length, axis=0) > 0
    return recording._replace(x=np.where(are_missed[..., None], np.nan, recording.x))


def on_stage(recording, velocity=(0.0, 0.0), ellipse=(0.0, 0.0), frequency=0.0):
    """The stage creeps at this velocity, and goes round an ellipse with these half axes."""
    time = recording.dt * np.arange(len(recording.x))[:, None]
    stage = time * velocity + np.cos(2 * np.pi * frequency * time - [0, np.pi / 2]) * ellipse
    return recording._replace(x=recording.x + stage[:, None])


def in_view(recording, view, period):
    """A square field of view on a periodic sample. Each visit of a particle is a separate track."""
    cells, x = np.divmod(recording.x, period)
    is_seen = (x < view).all(-1)
    goes_on = np.zeros_like(is_seen)
    goes_on[1:] = is_seen[:-1] & (cells[1:] == cells[:-1]).all(-1)
    ids = np.cumsum((is_seen & ~goes_on).T).reshape(is_seen.T.shape).T
    return recording._replace(x=np.where(is_seen[..., None], x, np.nan), ids=ids)


def without_short_tracks(recording, fewest):
    ids = recording.ids
    lengths = np.bincount(ids.ravel(), recording.is_seen.ravel())
    return recording._replace(x=np.where((lengths[ids] >= fewest)[..., None], recording.x, np.nan))


def relinked(recording, reach):
    """The tracks of a greedy tracker: from the oldest on, each goes to the nearest free detection within reach."""
    frames, n, _ = recording.x.shape
    x, ids = np.full_like(recording.x, np.nan), np.zeros((frames, n), int)
    slots, next_id = [], 0  # those in use, from the oldest track to the newest
    for frame, (places, is_seen) in enumerate(zip(recording.x, recording.is_seen, strict=True)):
        places, taken = places[is_seen], {}
        if slots and len(places):
            nearest = cKDTree(places).query(x[frame - 1, slots], range(1, 9), distance_upper_bound=reach)[1]
            for slot, candidates in zip(slots, nearest.tolist(), strict=True):
                spot = next((spot for spot in candidates if spot not in taken), len(places))
                if spot < len(places):
                    taken[spot] = slot
            ids[frame] = ids[frame - 1]
        # A slot that has just been left is used last, so that two tracks seldom meet in one.
        free = sorted(set(range(n)) - set(taken.values()), key=set(slots).__contains__)
        for spot, slot in zip(sorted(set(range(len(places))) - set(taken)), free, strict=False):
            taken[spot], ids[frame, slot], next_id = slot, next_id, next_id + 1
        slots = list(taken.values())
        x[frame, slots] = places[list(taken)]
    return recording._replace(x=x, ids=ids)
