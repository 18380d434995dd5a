"""The times of a table of tracks: from comments and columns, rounded, and against `data.dt`."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tracks import read_table, walkers

from eprflow import EprflowError, read_trajectory
from eprflow.config.data import Data
from eprflow.reading import clocks
from eprflow.reading.importing import imported_again

TABLE = walkers(n=3, frames=40)


def intervals(trajectory):
    return np.diff(trajectory["time"].values)


@pytest.mark.parametrize(
    "title, interval, unit",
    [
        ("# dt: 0.01", 0.01, None),
        ("% dt=2.5e-3 s", 0.0025, "s"),
        ("Frame interval (ms),40", 40, "ms"),
        ("# frame_interval = 0,5 min", 0.5, "min"),
        ("# recorded at 25 fps", 0.04, "s"),
        ("# Frame rate: 50 Hz", 0.02, "s"),
        ('# {"fps": 20, "gain": 3}', 0.05, "s"),
        ("# dt = 1/30", 1 / 30, None),
        ("# dt = 0.001\n# frame interval: 0.1", 0.1, None),
    ],
)
def test_a_comment_gives_the_frame_interval(title, interval, unit, tmp_path):
    trajectory, notes = read_table(f"{title}\n{TABLE.to_csv(index=False)}", tmp_path)
    np.testing.assert_allclose(intervals(trajectory), interval)
    assert trajectory.attrs.get("time_unit") == unit and "the file states" in notes


@pytest.mark.parametrize("title", ["", "# width: 512, exposure time 0.02\n", "# dt: unknown\n"])
def test_without_any_time_the_unit_is_said_to_be_a_frame(title, tmp_path):
    trajectory, notes = read_table(title + TABLE.assign(exposure_time=0.3).to_csv(index=False), tmp_path)
    assert (intervals(trajectory) == 1).all() and trajectory.attrs["time_unit_is_frame"]
    assert "unit of time is one frame" in notes
    trajectory, notes = read_table(TABLE, tmp_path, dt=0.2)
    assert not notes and "time_unit_is_frame" not in trajectory.attrs


@pytest.mark.parametrize("name", ["Time (s)", "time_ms", "Zeit", "acquisition_time", "clk [ms]", "seconds"])
@pytest.mark.parametrize("has_frames", [True, False])
def test_a_column_of_times_is_found_under_other_names(name, has_frames, tmp_path):
    table = TABLE.assign(**{name: 7 + TABLE.frame / 8})
    trajectory, _ = read_table(table if has_frames else table.drop(columns="frame"), tmp_path)
    np.testing.assert_allclose(trajectory["time"], 7 + np.arange(40) / 8)


def test_dates_a_column_of_frame_rates_and_a_clock_for_each_track_give_the_interval(tmp_path):
    dates = pd.Timestamp("2024-12-31 23:59:59") + pd.to_timedelta(40 * TABLE.frame, "ms")
    late = TABLE.query("frame >= 9 * particle")
    for table in (
        TABLE.assign(time=dates).drop(columns="frame"),
        TABLE.assign(fps=25),
        late.assign(time=0.04 * (late.frame - 9 * late.particle)),
    ):
        np.testing.assert_allclose(intervals(read_table(table, tmp_path)[0]), 0.04, rtol=1e-6)


@settings(max_examples=15)
@given(st.sampled_from([24, 29.97, 30, 60, 120]), st.booleans(), st.booleans())
def test_rounded_times_are_fitted(tmp_path_factory, rate, has_frames, lacks_a_frame):
    table = walkers(n=2, frames=100)
    table = table.assign(time=(table.frame / rate).round(2))
    table = table.query("frame != 51") if lacks_a_frame and (has_frames or rate < 100) else table
    trajectory, notes = read_table(table if has_frames else table.drop(columns="frame"), tmp_path_factory.mktemp("t"))
    np.testing.assert_allclose(intervals(trajectory), 1 / rate, rtol=0.005)
    np.testing.assert_allclose(trajectory["x"][0, table.frame.unique(), 1, 0], table.x[table.particle == 1], atol=1e-4)
    assert "are rounded" in notes


def test_times_that_are_truly_uneven_are_kept(tmp_path):
    time = np.random.default_rng(0).uniform(0.5, 1.5, 40).cumsum().round(4)
    trajectory, notes = read_table(TABLE.assign(time=time[TABLE.frame]), tmp_path)
    assert (trajectory["time"] == time).all() and not notes


@pytest.mark.parametrize(
    "text",
    [
        TABLE.assign(time=TABLE.frame / 2).to_csv(),
        TABLE.assign(time=TABLE.frame / 2).drop(columns="frame").to_csv(),
        f"# fps: 2\n{TABLE.to_csv()}",
    ],
    ids=["both columns", "times alone", "comment"],
)
def test_a_stated_dt_overrules_the_file_and_says_so(text, tmp_path):
    trajectory, notes = read_table(text, tmp_path, dt=0.1)
    np.testing.assert_allclose(intervals(trajectory), 0.1)
    assert "overrules the file, which states 0.5" in notes
    trajectory, notes = read_table(text, tmp_path, dt=0.5)
    assert (intervals(trajectory) == 0.5).all() and not notes


def test_whole_times_without_a_unit_count_steps_of_dt(tmp_path):
    trajectory, notes = read_table(TABLE.assign(t=100 * TABLE.frame).drop(columns="frame"), tmp_path, dt=1e-3)
    np.testing.assert_allclose(intervals(trajectory), 0.1)
    assert "frames are 0.1 apart" in notes


def test_times_that_the_user_has_rescaled_are_no_longer_called_frames(tmp_path):
    trajectory, _ = read_table(TABLE, tmp_path)
    for factor in (1, 0.04):
        rescaled = trajectory.assign_coords(time=trajectory["time"] * factor)
        again = imported_again(rescaled, Data(path="t"), {}, tmp_path / f"{factor}.zarr")
        assert ("time_unit_is_frame" in again.attrs) == (factor == 1)


def test_a_note_on_many_files_is_given_once(tmp_path):
    for seed in range(3):
        walkers(seed).assign(Zeit=lambda table: table.frame / 4).to_csv(tmp_path / f"{seed}.csv", index=False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        read_trajectory(tmp_path / "*.csv")
    assert len(caught) == 1 and "likewise in 2 more files" in str(caught[0].message)


@pytest.mark.parametrize(
    "line, interval",
    [
        ("exposure time interval: 10 ms", None),
        ("Exposure frame time 5 ms, 20 fps", 0.05),
        ("dt: 2024-03-01", None),
        ("dt: 12/03/2024", None),
        ("Time interval: 12.03.2024 - 13.03.2024", None),
        ("confidence interval 95 %", None),
        ("z interval: 2 um", None),
        ("pulse 100 fs, 800 nm", None),
        ("interval: 00:00:30", 30),
        ("frame interval 1 min 30 s", 90),
        ("taken with interval 5 s", 5),
        ("imaged every 5 min", 5),
        ("dt = 0.001, dump interval = 0.1", 0.1),
        ("25 fps, background updated every 100 frames", 0.04),
    ],
)
def test_only_what_speaks_of_the_frames_gives_their_interval(line, interval):
    assert clocks.stated_above([f"# {line}"]).frame_interval == interval and clocks.stride_above([line]) == 1


@pytest.mark.parametrize(
    "title, counter, spacing",
    [
        ("dt = 0.001, saved every 100 steps", "frame", 1),
        ("dump interval = 100 steps, dt = 0.001", "frame", 1),
        ("fps: 50, every 5th frame", "frame", 1),
        ("dt=0.001 nsave=100", "step", 100),
        ("frame interval = 0.1", "step", 100),
    ],
)
def test_a_stride_counts_once(title, counter, spacing, tmp_path):
    table = TABLE.assign(frame=spacing * TABLE.frame).rename(columns={"frame": counter})
    trajectory, notes = read_table(f"# {title}\n{table.to_csv(index=False)}", tmp_path)
    np.testing.assert_allclose(intervals(trajectory), 0.1)
    assert ("a stride of" in notes) == (spacing == 1)


@pytest.mark.parametrize(
    "columns, seconds",
    [
        ({"time": "%d.%m.%Y %H:%M:%S"}, 5),
        ({"time": "%H:%M:%S"}, 5),
        ({"date": "%Y-%m-%d", "time": "%H:%M:%S"}, 3600),
        ({"time": "%M:%S.0"}, 2),
    ],
)
def test_a_clock_on_the_wall_may_pass_midnight(columns, seconds, tmp_path):
    dates = pd.Timestamp("2024-12-31 23:58") + pd.to_timedelta(seconds * TABLE.frame, "s")
    table = TABLE.drop(columns="frame").assign(**{name: dates.dt.strftime(form) for name, form in columns.items()})
    trajectory, _ = read_table(table, tmp_path)
    np.testing.assert_allclose(intervals(trajectory), seconds)
    np.testing.assert_allclose(trajectory["x"][0, ..., 0].values.ravel(), TABLE.x, atol=1e-4)


def test_a_column_that_rises_with_the_frames_is_pointed_out(tmp_path):
    table = TABLE.assign(path=np.sqrt(TABLE.frame), image=TABLE.frame + 1, tau=TABLE.frame / 20)
    assert "--time tau" in read_table(table, tmp_path)[1]
    np.testing.assert_allclose(intervals(read_table(table, tmp_path, time="tau")[0]), 0.05)


def test_a_time_for_each_detection_is_refused_with_advice_that_works(tmp_path):
    table = TABLE.assign(time=TABLE.frame / 25 + TABLE.particle / 1e4).drop(columns="frame")
    with pytest.raises(EprflowError, match="--time none and --dt"):
        read_table(table, tmp_path)
    assert read_table(table, tmp_path, time="none", dt=0.04)[0]["x"].shape == (1, 40, 3, 2)
