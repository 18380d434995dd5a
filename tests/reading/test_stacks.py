"""Frames travel through the import in stacks, whose length must not show in the result."""

import numpy as np
import pytest
import zarr
from tracks import brownian

from eprflow import EprflowError, read_trajectory
from eprflow.reading.files import DiskList

pytestmark = pytest.mark.filterwarnings("ignore")

FRAMES = 50


def use_short_stacks(patch):
    patch.setattr("eprflow.reading.stacks.STACK_SIZE", 15)
    patch.setattr("eprflow.reading.tracks.timeline.STRETCH", 11)
    patch.setattr("eprflow.storage.stores.CHUNK_BYTES", 200)


def swimmers(seed=0, leading=(FRAMES,), n=2):
    rng = np.random.default_rng(seed)
    return {"x": rng.random((*leading, n, 2)), "theta": rng.uniform(-3, 3, (*leading, n))}


def broken_tracks_with_few_times(folder):
    spots = brownian(n=3, frames=FRAMES, missed=0.4, side=6).query("frame not in (7, 8, 30)")
    spots.assign(time=(spots.frame**2).where(spots.frame % 24 < 2), type=spots.particle % 2).to_csv(folder / "a")


def replicas_with_a_gap(folder):
    x = swimmers(leading=(2, FRAMES))["x"]
    x[1, 20:30, 0] = np.nan
    np.save(folder / "a", x)


def zarr_in_long_chunks(folder):
    group = zarr.open_group(folder / "a", mode="w")
    for name, values in swimmers().items():
        group.create_array(name, data=values, chunks=(20, *values.shape[1:]))


def shares_of_unequal_size(folder):
    np.savez(folder / "a", **swimmers(0, n=1), id=[5])
    np.savez(folder / "b", **swimmers(1, n=3), id=[9, 2, 7])


def restarted_run(folder):
    whole = swimmers() | {"time": np.arange(FRAMES)}
    for name, frames in {"a": slice(32), "b": slice(24, None)}.items():
        np.savez(folder / name, **{key: values[frames] for key, values in whole.items()})


@pytest.mark.parametrize(
    "write",
    [broken_tracks_with_few_times, replicas_with_a_gap, zarr_in_long_chunks, shares_of_unequal_size, restarted_run],
)
def test_the_length_of_stacks_and_chunks_does_not_matter(write, tmp_path, monkeypatch):
    (folder := tmp_path / "files").mkdir()
    write(folder)
    expected = read_trajectory(folder / "*").isel(frame=slice(4, None, 3))
    use_short_stacks(monkeypatch)
    stored = read_trajectory(folder / "*", skip=4, stride=3, store=tmp_path / "t.zarr")
    assert stored.equals(expected) and stored.sizes["frame"] == len(range(4, FRAMES, 3))


@pytest.mark.parametrize("short", [False, True])
def test_an_error_names_the_earliest_faulty_frame(short, tmp_path, monkeypatch):
    if short:
        use_short_stacks(monkeypatch)
    arrays = swimmers() | {"box": np.ones((FRAMES, 2)), "time": np.arange(FRAMES) * 1.0}
    faults = [("box", 41, 2, "the box changes"), ("x", 38, np.inf, "holds NaN"), ("time", 44, np.nan, "the time is")]
    for name, frame, value, cause in faults:
        arrays[name][frame] = value
        np.savez(tmp_path / "a", **arrays)
        with pytest.raises(EprflowError, match=f"a.npz, frame {frame}: {cause}"):
            read_trajectory(tmp_path / "a.npz")


@pytest.mark.parametrize("late", [1, 15, 20])
def test_time_that_runs_backwards_is_found_within_a_stack_and_between_two(late, tmp_path, monkeypatch):
    rows = [f"{1_234_000 + frame},{-1 if frame == late else frame},0,0\n" for frame in range(FRAMES)]
    (tmp_path / "t").write_text("".join(["frame,time,x,y\n", *rows]))
    monkeypatch.setattr("eprflow.reading.stacks.STACK_SIZE", 15)
    with pytest.raises(EprflowError, match=f"frame {1_234_000 + late}: time runs backwards, from {late - 1} to -1"):
        read_trajectory(tmp_path / "t")


def test_a_long_recording_is_not_handled_frame_by_frame(tmp_path, monkeypatch):
    spots, pieces, append = brownian(n=2, frames=20_000, missed=0.05, side=6), [], DiskList.append
    spots.to_parquet(tmp_path / "t")
    monkeypatch.setattr(DiskList, "append", lambda disk, piece: pieces.append(type(piece)) or append(disk, piece))
    assert read_trajectory(tmp_path / "t", mend=False)["x"].count() == 2 * len(spots)
    assert len(pieces) < 30
