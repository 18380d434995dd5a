"""Which rows belong together: movies in one table, one movie in many files, ids in two columns, cells that divide."""

import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tracks import read_noting, read_table, walkers

from eprflow import EprflowError
from eprflow.config.data import Data
from eprflow.reading.series import is_series

TABLE = walkers(n=4, frames=12)


def as_array(table):
    """The positions on (frame, particle, axis)."""
    return np.stack([table.pivot(index="frame", columns="particle", values=axis) for axis in "xy"], -1)


def assert_holds(trajectory, *tables):
    """Each table is a replica, which may be followed by empty frames and slots."""
    assert trajectory.sizes["replica"] == len(tables)
    for x, table in zip(trajectory["x"].values, tables, strict=True):
        expected = as_array(table)
        np.testing.assert_allclose(x[: len(expected), : expected.shape[1]], expected, atol=1e-4)
        assert np.isfinite(x).sum() == np.isfinite(expected).sum()


@pytest.mark.parametrize("label", ["movie", "Metadata_Well", "video_name", "trial", "FOV"])
@pytest.mark.parametrize("offset", [0, 100], ids=["the same ids", "other ids"])
def test_a_column_of_movies_gives_replicas_of_any_length(label, offset, tmp_path):
    short = walkers(1, n=3, frames=4)
    both = pd.concat([TABLE.assign(**{label: "b"}), short.assign(**{label: "a"}, particle=short.particle + offset)])
    trajectory, notes = read_table(both, tmp_path)
    assert_holds(trajectory, TABLE, short)
    assert "2 recordings" in notes and "empty frames" in notes


def test_movies_may_differ_in_their_types_and_in_the_jitter_of_their_times(tmp_path):
    jitter = np.random.default_rng(0).normal(0, 0.002, (2, 40))
    movies = [walkers(n, n=2 + n, frames=40).assign(movie=n, type=lambda t: t.particle % 2) for n in (0, 1)]
    both = pd.concat(movie.assign(time=(movie.frame / 25 + jitter[n, movie.frame])) for n, movie in enumerate(movies))
    trajectory, _ = read_table(both, tmp_path)
    assert trajectory["species"].values.tolist() == [0, 0, 1] and trajectory["x"].count() == 2 * len(both)
    np.testing.assert_allclose(np.diff(trajectory["time"]), 0.04, rtol=0.005)


def test_movies_of_several_types_stay_replicas_if_only_one_is_mended(tmp_path):
    other = walkers(1, n=4, frames=12)
    marked = other.assign(x=other.x.where(other.index != 25, 9999), movie=1)
    trajectory, _ = read_table(
        pd.concat([TABLE.assign(movie=0), marked]).assign(type=lambda t: t.particle % 2), tmp_path
    )
    assert_holds(trajectory, TABLE, other.drop(25))
    assert trajectory["species"].values.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize("names", ["x1 y1 x2 y2", "xmin ymin xmax ymax"])
@pytest.mark.parametrize("n", [1, 4])
def test_the_corners_of_a_bounding_box_are_one_particle(names, n, tmp_path):
    table = walkers(n=n)
    corners = zip(names.split(), (table.x - 3, table.y - 5, table.x + 3, table.y + 5), strict=True)
    trajectory, notes = read_table(table[["frame", "particle"]].assign(**dict(corners)), tmp_path)
    assert_holds(trajectory, table)
    assert "centre of the box" in notes


def test_a_state_or_the_name_of_each_image_is_no_movie(tmp_path):
    table = TABLE.assign(run=(TABLE.frame // 2 + TABLE.particle) % 2, file=TABLE.frame.map("img{}.tif".format))
    assert_holds(read_table(table, tmp_path)[0], TABLE)


def test_a_column_that_may_label_movies_is_pointed_out(tmp_path):
    table = TABLE.assign(day=np.where(TABLE.particle < 2, "mon", "tue"))
    trajectory, notes = read_table(table, tmp_path)
    assert trajectory.sizes["replica"] == 1 and "--trials day" in notes
    assert_holds(read_table(table, tmp_path, trials="day")[0], *(part for _, part in table.groupby("day")))
    assert_holds(read_table(table.rename(columns={"day": "movie"}), tmp_path, trials="none")[0], TABLE)


def test_stated_trials_are_those_of_a_series_unless_the_table_has_tracks(tmp_path):
    np.save(tmp_path / "pair.npy", TABLE[["x", "y"]].to_numpy())
    TABLE.assign(day=TABLE.particle // 2).to_csv(tmp_path / "tracks.csv", index=False)
    assert is_series(Data(path=str(tmp_path / "pair.npy"), trials="all"))
    assert is_series(Data(path=str(tmp_path / "tracks.csv"), trials="particle"))
    assert not is_series(Data(path=str(tmp_path / "tracks.csv"), trials="day"))


def test_two_columns_make_up_an_id(tmp_path):
    table = TABLE.assign(CID=TABLE.particle // 2, TID=TABLE.particle % 2).drop(columns="particle")
    assert_holds(read_table(table, tmp_path)[0], TABLE)
    unusual = table.rename(columns={"CID": "colour"})
    with pytest.raises(EprflowError, match="--trials colour .* --id colour TID"):
        read_table(unusual, tmp_path)
    for id in (["colour", "TID"], "colour TID", "4,5"):
        assert_holds(read_table(unusual, tmp_path, id=id)[0], TABLE)


@pytest.mark.parametrize("kept", [["frame", "x", "y"], ["frame", "id", "x", "y"]])
def test_a_file_for_each_animal_is_joined_on_request(kept, tmp_path):
    table = TABLE.query("frame >= particle")
    for number, animal in table.groupby("particle"):
        animal.assign(id=0)[kept].to_csv(tmp_path / f"fish{number}.csv", index=False)
    apart, notes = read_noting(tmp_path / "*")
    assert apart.sizes["replica"] == 4 and "--join particles" in notes
    assert_holds(read_noting(tmp_path / "*", join="particles")[0], table)


def test_trex_gives_the_centres_of_each_videos_animals_without_the_rows_it_filled_in(tmp_path):
    videos = [walkers(seed, n=2, frames=12) for seed in (0, 1)]
    for video, table in enumerate(videos):
        for number, rows in table.groupby("particle"):
            columns = {"X#wcentroid (cm)": rows.x, "Y#wcentroid (cm)": rows.y, "X (cm)": rows.x + 5, "Y (cm)": rows.y}
            columns |= {
                "ANGLE": np.where(rows.frame == 4, np.inf, rows.frame / 9),
                "missing": rows.frame.isin([4, 7]) * 1,
            }
            pd.DataFrame({"frame": rows.frame, **columns}).to_csv(tmp_path / f"v{video}_id{number}.csv", index=False)
    trajectory, notes = read_noting(tmp_path / "*")
    for table in videos:
        table.loc[table.frame.isin([4, 7]), ["x", "y"]] = np.nan
    assert_holds(trajectory, *videos)
    assert "marks 2 of 12 rows" in notes and trajectory.attrs["length_unit"] == "cm"


@pytest.mark.parametrize("flags", [{"interpolated": ("False", "True")}, {"Visible": (1, 0)}, {"lost": ("", "yes")}])
def test_flagged_rows_are_gaps_unless_mending_is_off(flags, tmp_path):
    ((name, (seen, unseen)),), is_lost = flags.items(), (TABLE.frame == 5) & (TABLE.particle > 1)
    table = TABLE.assign(**{name: np.where(is_lost, unseen, seen)})
    assert_holds(read_table(table, tmp_path)[0], TABLE[~is_lost])
    assert_holds(read_table(table, tmp_path, mend=False)[0], TABLE)


@pytest.mark.parametrize("has_frames", [True, False])
def test_a_file_for_each_frame_makes_one_run_in_each_folder(has_frames, tmp_path):
    runs = [TABLE, walkers(1, n=4, frames=12)]
    for number, table in enumerate(runs):
        (tmp_path / f"run{number}").mkdir()
        for frame, rows in table.groupby("frame"):
            rows = rows if has_frames else rows.drop(columns="frame")
            rows.to_csv(tmp_path / f"run{number}/step_{frame}_ch2.csv", index=False)
    assert_holds(read_noting(tmp_path / "run0/*")[0], TABLE)
    assert_holds(read_noting(tmp_path / "*/*")[0], *runs)


def test_files_that_follow_one_another_are_joined_on_request(tmp_path):
    for number, rows in TABLE.groupby(TABLE.frame // 4):
        rows.to_csv(tmp_path / f"part{number}.csv", index=False)
    TABLE[:0].to_csv(tmp_path / "part9.csv", index=False)
    assert "--join frames" in read_noting(tmp_path / "*")[1]
    assert_holds(read_noting(tmp_path / "*", join="frames")[0], TABLE)


@pytest.mark.parametrize("header", ["t,x,y,x,y", "t,x,y,t,x,y", "t,x,y,t.1,x.1,y.1"])
def test_particles_side_by_side_may_repeat_their_names(header, tmp_path):
    pair = TABLE.query("particle < 2")
    first, second = (rows[["frame", "x", "y"]].to_numpy() for _, rows in pair.groupby("particle"))
    if header.count("t") == 2:  # the second particle comes later
        second, pair = np.roll(second, -3, axis=0), pair.query("particle == 0 or frame > 2")
        second[-3:] = np.nan
    rows = pd.DataFrame(np.hstack([first, second[:, 2 - header.count("t") :]])).to_csv(index=False, header=False)
    assert_holds(read_table(f"{header}\n{rows}", tmp_path)[0], pair)


def lineage(seed):
    """Two cells that divide, and a daughter that divides again. Return the rows, with the true branch of each."""
    rng, rows = np.random.default_rng(seed), []

    def grow(family, x, first, divisions):
        last, branch = divisions[0] if divisions else 24, len(rows)
        for frame in range(first, last):
            rows.append((frame, family, *(x := x + rng.normal(0, 0.3, 2)), branch))
        for side, later in ((6, divisions[1:]), (-6, [])) if divisions else ():
            grow(family, x + np.roll([side, 0], len(divisions)), last, later)

    grow(0, np.array([50.0, 50]), 0, [6, 15])
    grow(1, np.array([300.0, 200]), 0, [int(rng.integers(3, 20))])
    return pd.DataFrame(rows, columns=["frame", "track", "x", "y", "branch"]).sample(frac=1, random_state=seed)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_daughters_that_keep_their_mothers_id_become_branches(tmp_path_factory, seed):
    table = lineage(seed)
    trajectory, notes = read_table(table.drop(columns="branch"), tmp_path_factory.mktemp("cells"))
    x, ids = trajectory["x"].values[0, ..., 0], trajectory["track"].values[0]
    actual = sorted(np.sort(x[ids == id]).tolist() for id in np.unique(ids[ids >= 0]))
    expected = sorted(np.sort(rows.x.astype(np.float32)).tolist() for _, rows in table.groupby("branch"))
    assert actual == expected and "8 branches" in notes


def test_two_movies_with_the_same_ids_and_no_label_are_no_divisions(tmp_path):
    for other in (walkers(1, n=4, frames=12), walkers(1, n=4, frames=12).query("frame > 1")):
        with pytest.raises(EprflowError, match="more than once in frame"):
            read_table(pd.concat([TABLE, other]), tmp_path)


def test_rows_that_were_written_twice_count_once(tmp_path):
    trajectory, notes = read_table(pd.concat([TABLE, TABLE[:30]]), tmp_path)
    assert_holds(trajectory, TABLE)
    assert "30 rows repeat" in notes


NAMED = TABLE.assign(particle=TABLE.particle.map("ant {}".format))[["particle", "frame", "x", "y"]]


@pytest.mark.parametrize(
    "table, ending",
    [
        (TABLE, ",".join(map(str, TABLE.sum().round(2)))),
        (TABLE, ",".join(map(str, TABLE.mean().round(3)))),
        (NAMED, "Total,264,9000,9000\n"),
        (TABLE, "\nMean,,200,200\nSD,,3,4\nMax,,400,400\n"),
    ],
    ids=["sums", "means", "a word among the ids", "words among the frames"],
)
def test_totals_under_a_table_are_no_detections(table, ending, tmp_path):
    trajectory, notes = read_table(table.to_csv(index=False) + ending, tmp_path, dt=1)
    assert_holds(trajectory, TABLE)
    assert trajectory["x"].shape == (1, 12, 4, 2) and "dropped" in notes


def test_the_row_names_of_r_need_no_name(tmp_path):
    table = TABLE.set_axis(TABLE.index.astype(str))
    assert_holds(read_table(table.to_csv(sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC), tmp_path)[0], TABLE)


@pytest.mark.parametrize("name, marks", [("dummy", (True, False)), ("status", ("Interpolated", "detected"))])
def test_a_word_may_mark_a_row_as_filled_in(name, marks, tmp_path):
    trajectory, notes = read_table(TABLE.assign(**{name: np.where(TABLE.index == 21, *marks)}), tmp_path)
    assert_holds(trajectory, TABLE.drop(21))
    assert "marks 1 of 48 rows" in notes


def test_each_animal_may_have_columns_of_its_own(tmp_path):
    names = [f"fish{number}_{axis}" for number in range(4) for axis in "xy"]
    wide = pd.DataFrame(as_array(TABLE).reshape(12, -1), columns=names).assign(frame=range(12))
    assert_holds(read_table(wide, tmp_path)[0], TABLE)
