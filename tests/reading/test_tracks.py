"""Tables of tracks, NPY and extended XYZ."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tracks import brownian

from eprflow import EprflowError, read_trajectory
from eprflow.config.data import Data
from eprflow.reading import files
from eprflow.reading.tracks import slots
from eprflow.reading.tracks.detections import StoredRows, Tracks
from eprflow.storage.sources import Limit

DETECTIONS = brownian(n=5, frames=9, missed=0.2).round(4).assign(theta=lambda t: np.round(np.sin(t.x * t.y) * 3, 4))


def detections(trajectory):
    """Return the rows that a table like `DETECTIONS` would have."""
    frame, slot = np.nonzero(trajectory["x"].notnull().values[0, :, :, 0])
    x = trajectory["x"].values[0, frame, slot]
    ids = trajectory["track"].values[0, frame, slot] if "track" in trajectory else trajectory["id"].values[slot]
    table = pd.DataFrame({"y": x[:, 1], "x": x[:, 0], "frame": trajectory["time"].values[frame], "particle": ids})
    if "g" in trajectory:
        table["theta"] = np.arctan2(*trajectory["g"].values[0, frame, slot].T[::-1])
    return table.sort_values(["frame", "particle"], ignore_index=True)


def assert_reads(path, expected=DETECTIONS, **options):
    actual = detections(read_trajectory(path, **options))
    pd.testing.assert_frame_equal(actual, expected.reset_index(drop=True), check_dtype=False, atol=1e-4)


def renamed(names):
    return DETECTIONS.set_axis(names.split("|"), axis=1)


def under_trackmates_headers():
    table = renamed("POSITION_Y|POSITION_X|FRAME|TRACK_ID|theta").assign(ID=range(len(DETECTIONS)), POSITION_Z=0.0)
    top, *rows = table.sample(frac=1, random_state=0).to_csv(index=False).splitlines()
    more = [
        "Y,X,Frame,Track ID,Angle,Spot ID,Z",
        "Y,X,Frame,Track ID,Angle,Spot ID,Z",
        "(micron),(micron),,,,,(micron)",
    ]
    return "\n".join([top, *more, *rows, "1.5,1.5,0,,0,999,0.0"]).encode()


SAVED = {
    "trackpy": lambda: DETECTIONS.assign(mass=7).set_index("frame", drop=False).to_csv().encode(),
    "trackmate": under_trackmates_headers,
    "german excel": lambda: (
        b"sep=;\r\n" + DETECTIONS.to_csv(sep=";", decimal=",", index=False, lineterminator=";\r\n").encode()
    ),
    "quoted decimal commas": lambda: DETECTIONS.to_csv(decimal=",", index=False).encode("utf-8-sig"),
    "unicode text": lambda: DETECTIONS.to_csv(sep="\t", index=False).encode("utf-16"),
    "no byte-order mark": lambda: DETECTIONS.to_csv(index=False).encode("utf-16-le"),
    "units": lambda: renamed("Y (µm)|X (µm)|Frame|Track n°|angle [rad]").to_csv(index=False).encode("cp1252"),
    "titles": lambda: f"Run 3: x and y of beads\n\n{DETECTIONS.to_csv(index=False)},,,,\n".replace("\n", "\r").encode(),
    "aligned": lambda: f"# {DETECTIONS.to_string(index=False)}".encode(),
    "degrees": lambda: (
        renamed("y|x|frame|id|angle_deg").assign(angle_deg=np.degrees(DETECTIONS.theta)).to_csv().encode()
    ),
    "fasttrack": lambda: (
        renamed("yBody|xBody|imageNumber|id|tBody")
        .assign(tBody=-DETECTIONS.theta % (2 * np.pi), xHead=0, yHead=0)
        .to_csv(sep="\t")
        .encode()
    ),
    "gzip": lambda: gzip.compress(DETECTIONS.to_csv().encode()),
    "parquet": lambda: DETECTIONS.set_index("frame").to_parquet(),
}


def read_in_small_blocks(patch):
    """As a table of many millions of rows is."""
    patch.setattr(files, "TOP_BYTES", 301)
    patch.setattr("eprflow.reading.tabular.text.LONGEST_TITLE", 5)
    patch.setattr(files, "BLOCK_BYTES", 97)
    patch.setattr("eprflow.reading.tracks.timeline.STRETCH", 7)


@pytest.mark.filterwarnings("ignore:.*lack an id")
@pytest.mark.parametrize("form", SAVED)
def test_a_table_gives_the_same_tracks_however_it_was_saved(form, tmp_path, monkeypatch):
    (tmp_path / "t").write_bytes(SAVED[form]())
    assert_reads(tmp_path / "t")
    read_in_small_blocks(monkeypatch)
    assert_reads(tmp_path / "t")


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from(["frame", "particle", "x"]), st.booleans())
def test_a_table_in_blocks_gives_the_store_of_the_whole(tmp_path_factory, seed, order, named):
    spots = brownian(seed, n=6, frames=20, missed=0.3, side=6).sort_values(order).query("frame != 7")
    spots["type"] = spots.particle % 2
    if named:  # some blocks hold only names that look like numbers
        spots["particle"] = [f"{n:03d}" if n < spots.particle.max() else "last" for n in spots.particle]
    spots.to_csv(path := tmp_path_factory.mktemp("blocks") / "t")
    with warnings.catch_warnings(action="ignore"), pytest.MonkeyPatch.context() as patch:
        whole = read_trajectory(path)
        read_in_small_blocks(patch)
        assert read_trajectory(path).identical(whole)


@pytest.mark.parametrize(
    "late_rows, cause",
    [
        ([f"1,{n:03d};1;1;2" for n in range(30)], "line 1002: 'frame' holds '1,000'"),
        (["1000;1;oops;2"], "line 1002: 'x' holds 'oops'"),
        (["1000;1;1;2;3"], "line 1002: has 5 cells"),
    ],
)
def test_what_is_wrong_in_a_late_block_is_found_with_its_line(late_rows, cause, tmp_path, monkeypatch):
    (tmp_path / "t").write_text("\n".join(["frame;id;x;y", *(f"{n};1;1;2" for n in range(1000)), *late_rows, ""]))
    read_in_small_blocks(monkeypatch)
    with pytest.raises(EprflowError, match=cause):
        read_trajectory(tmp_path / "t")


def test_any_columns_can_be_named_and_a_stated_time_step_wins(tmp_path):
    renamed("north|east|k|who|a").assign(time=9 * DETECTIONS.frame).to_csv(tmp_path / "t")
    with pytest.raises(EprflowError, match="data.positions"):
        read_trajectory(tmp_path / "t")
    assert_reads(tmp_path / "t", positions="east north", time="k", id="who", orientation="a")
    DETECTIONS.assign(time=9 * DETECTIONS.frame).to_csv(tmp_path / "t")
    assert_reads(tmp_path / "t", DETECTIONS.assign(frame=9 * DETECTIONS.frame))
    assert_reads(tmp_path / "t", DETECTIONS.assign(frame=DETECTIONS.frame / 2), dt=0.5)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("frame,id,x,y\n0,1,1.5,2\n1,1,oops,2\n", "line 3: 'x' holds 'oops'"),
        ("frame,id,x,y\n0,1,1,5,2,5\n", "line 2: has 6 cells under 4 names"),
        ("frame id x y\n0 1 1.5\n1 1 1.5 2\n", "line 2: has 3 cells"),
        ("frame;id;x;y\n0;1;1,234;2\n1;1;987;2\n", "may mark thousands"),
        ("frame;id;x;y\n0;1;1.234,5;2\n", "may mark thousands"),
        ("frame,x,y\n0,1,2\n0,3,4\n", "ids are missing"),
        ("frame,id,x,y\n0,1,1,2\n1,2,3,4\n", "no id appears in two frames"),
        ("frame,id,x,y\n0,1,1,2\n0,1,3,4\n", "more than once in frame 0"),
        ("id,x,y\n1,1,2\n", "frames are missing"),
        ("frame,id,x,y,z,angle\n0,1,1,2,0,1\n0,2,3,4,5,2\n", "3D, but the orientations lie in a plane"),
        ("frame,id,x,y,angle\n0,1,1,2,10\n1,1,3,4,350\n", "looks like degrees"),
        ("frame,id,x,y\n", "no rows"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(text, cause, tmp_path):
    (tmp_path / "t").write_text(text)
    with pytest.raises(EprflowError, match=cause):
        read_trajectory(tmp_path / "t")


@given(st.integers(0, 1000), st.floats(0.05, 0.9))
def test_slots_are_few_and_never_change_hands_between_consecutive_frames(seed, chance):
    frame, place = np.nonzero(np.random.default_rng(seed).random((60, 8)) < chance)
    ids = place + 8 * ((frame + place) // 4)
    rows = {"step": frame * 1.0, "ids": ids, "x": np.c_[ids, frame] * 1.0}
    if len(set(ids)) == len(ids):
        return
    disk = files.DiskList(None)
    (stacks,) = slots.stacks([Tracks("t", StoredRows(disk, [rows]))], Data(path=""), Limit(1, ""), disk)
    held = np.concatenate([stack.tracks for stack in stacks])
    assert held.shape[1] <= 2 * np.bincount(frame).max() and (held >= 0).sum() == len(ids)
    both = (held[1:] >= 0) & (held[:-1] >= 0)
    assert (held[1:] == held[:-1])[both].all()
    assert both.sum() >= len(set(zip(frame, ids, strict=True)) & set(zip(frame + 1, ids, strict=True)))


def test_each_file_of_a_glob_is_a_replica_with_its_own_tracks(tmp_path):
    videos = [brownian(seed, n, 9, missed=0.1) for seed, n in enumerate((4, 9))]
    for number, table in enumerate(videos):
        table.to_csv(tmp_path / f"video{number}.csv")
    both = read_trajectory(tmp_path / "video*.csv")
    for number, table in enumerate(videos):
        pd.testing.assert_frame_equal(detections(both.isel(replica=[number])), table, check_dtype=False, atol=1e-4)


def test_deeplabcut_gives_the_middle_and_the_axis_of_each_animal_where_it_is_sure(tmp_path):
    rng = np.random.default_rng(0)
    x, angle = rng.random((2, 20, 2)) * 100, rng.uniform(-3, 3, (2, 20))
    g, columns = np.stack([np.cos(angle), np.sin(angle)], -1), {}
    for number, animal in enumerate(("left", "right")):
        for part, side in (("snout", 3), ("tailbase", -3)):
            sure = np.where((np.arange(20) == 4) & (part == "snout") & (number == 1), 0.1, 0.99)
            values = zip(("x", "y", "likelihood"), (*(x + side * g)[number].T, sure), strict=True)
            columns |= {("net", animal, part, name): column for name, column in values}
    columns |= {("net", "single", "corner", name): np.ones(20) for name in ("x", "y", "likelihood")}
    pd.DataFrame(columns).rename_axis(columns=["scorer", "individuals", "bodyparts", "coords"]).to_csv(tmp_path / "t")
    with pytest.warns(UserWarning, match="heading from tailbase to snout"):
        actual = read_trajectory(tmp_path / "t")
    x[1, 4] = g[1, 4] = np.nan
    np.testing.assert_allclose(actual["x"][0], x.swapaxes(0, 1), atol=1e-4)
    np.testing.assert_allclose(actual["g"][0], g.swapaxes(0, 1), atol=1e-5)


def test_arrays_and_wide_tables_keep_their_gaps(tmp_path):
    x = np.random.default_rng(0).random((6, 3, 2))
    x[2, 1] = np.nan
    np.save(tmp_path / "a.npy", x)
    pd.DataFrame(x.reshape(6, -1), columns=["x1", "y1", "x2", "y2", "x3", "y3"]).to_csv(
        tmp_path / "a.csv", index_label="time"
    )
    for name in ("a.npy", "a.csv"):
        actual = read_trajectory(tmp_path / name)
        np.testing.assert_allclose(actual["x"][0], x, atol=1e-6)
        assert "g" not in actual and actual.attrs["has_gaps"]


class Tripwire:
    def __reduce__(self):
        return warnings.warn, ("it was unpickled",)


@pytest.mark.filterwarnings("error")
def test_a_pickle_is_never_opened(tmp_path):
    np.save(tmp_path / "a.npy", np.array([Tripwire()]), allow_pickle=True)
    with pytest.raises(EprflowError, match="never opened"):
        read_trajectory(tmp_path / "a.npy")


def test_extended_xyz_gives_its_cell_time_types_and_forces(tmp_path):
    keys = 'Lattice="8 0 0 0 6 0 0 0 1" Origin="-4 -3 0" pbc="T F F"'
    keys += " Properties=species:S:1:pos:R:3:theta:R:1:forces:R:3:id:I:1"
    frames = [f"2\n{keys} Time={n / 4}\nB 1 2 0 {n} 5 6 0 9\nA -1 -2 0 {-n} 7 8 0 3\n" for n in range(3)]
    (tmp_path / "t").write_text("".join(frames) + "2\n")
    with pytest.warns(UserWarning) as said:
        actual = read_trajectory(tmp_path / "t", force_columns="auto")
    assert "cut off" in str(said[0].message) and actual["time"].values.tolist() == [0, 0.25, 0.5]
    assert actual["x"].values[0, 2].tolist() == [[3, 1], [5, 5]] and actual["force"].values[0, 2].tolist() == [
        [7, 8],
        [5, 6],
    ]
    np.testing.assert_allclose(actual["g"][0, 1, 1], [np.cos(1), np.sin(1)], atol=1e-6)
    assert actual.attrs["walls"] == ["y"] and actual["species"].values.tolist() == [0, 1]
