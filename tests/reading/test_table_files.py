"""pandas' HDF5, spreadsheets, and the files of TrackMate and MTrackJ."""

import datetime
import gzip
import pickle
import warnings
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tracker_files import ANIMALS, FRAMES, animals, long_table, to_hdf

from eprflow import EprflowError, read_trajectory
from eprflow.config.data import Data
from eprflow.reading.series.recognising import is_series
from eprflow.reading.trackers import literals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
X, _ = animals()
ROWS = long_table(X)
NAMES = ROWS.particle.map("bé{}".format)
TIMED = ROWS.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta(ROWS.frame, unit="min"))


def assert_holds(path, x=X, interval=1, **options):
    trajectory = read_trajectory(path, **options)
    np.testing.assert_allclose(trajectory["x"], np.reshape(x, (-1, *X.shape)), atol=1e-4)
    np.testing.assert_allclose(np.diff(trajectory["time"]), interval)
    return trajectory


@pytest.mark.parametrize("format", ["fixed", "table"])
@pytest.mark.parametrize(
    "frame, interval",
    [
        (ROWS.set_index("frame"), 1),
        (ROWS.set_index("frame", drop=False), 1),
        (ROWS.assign(particle=NAMES).set_index(["frame", "particle"]), 1),
        (ROWS.set_index(["frame", "particle"]).unstack().swaplevel(axis=1), 1),
        (TIMED, 60),
    ],
)
@pytest.mark.slow
def test_a_dataframe_gives_its_index_and_its_columns(frame, interval, format, tmp_path):
    assert_holds(to_hdf(tmp_path / "t", {"a/b": frame}, format, compression="gzip"), interval=interval)


@pytest.mark.parametrize("ids", [NAMES, NAMES.astype("category"), (ROWS.particle + 7).astype("category")])
def test_the_table_format_holds_names_and_categories(ids, tmp_path):
    assert_holds(to_hdf(tmp_path / "t", {"t": ROWS.assign(particle=ids)}, "table", data_columns=["x", "frame"]))


def test_trackpys_store_has_a_key_for_each_frame(tmp_path):
    frames = {f"Frame_{number}": rows for number, rows in ROWS.groupby("frame")}
    path = to_hdf(tmp_path / "t", frames | {"_Frames_Cache": pd.DataFrame({"dummy": [1]})}, "table")
    assert assert_holds(path).attrs["program"] == "trackpy"


def test_several_dataframes_are_neither_merged_nor_dropped_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="separate recordings"):
        assert_holds(to_hdf(tmp_path / "t", {"a": ROWS, "b": long_table(X + 1).iloc[:, ::-1]}), [X, X + 1])
    with pytest.warns(UserWarning, match="left out.*'features'"):
        assert_holds(to_hdf(tmp_path / "t", {"features": ROWS.drop(columns="particle"), "tracks": ROWS}))
    with pytest.raises(EprflowError, match="'a', 'b' have different columns"):
        read_trajectory(to_hdf(tmp_path / "t", {"a": ROWS, "b": ROWS.assign(mass=1)}))


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("it was unpickled",)


def test_pickled_columns_are_left_out_unless_they_tell_rows_apart(tmp_path):
    with pytest.warns(UserWarning, match="left out 'remark'"):
        assert_holds(to_hdf(tmp_path / "t", {"t": ROWS.assign(remark=Tripwire())}))
    for name in ("particle", "movie"):
        with pytest.raises(EprflowError, match=f"'{name}'.*never opened.*to_csv"):
            read_trajectory(to_hdf(tmp_path / "t", {"t": ROWS.assign(**{name: NAMES})}))
    with pytest.raises(EprflowError, match="named by pickled"):
        read_trajectory(to_hdf(tmp_path / "t", {"t": ROWS.rename(columns={"x": Tripwire()})}, "table"))


SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()


@settings(max_examples=25)
@given(st.dictionaries(SCALARS, st.lists(SCALARS | st.tuples(SCALARS, SCALARS), max_size=3), max_size=3))
@pytest.mark.slow
def test_literals_are_read_off_any_pickle_and_nothing_else_is_built(value):
    for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
        assert literals.literal(pickle.dumps([value, Tripwire(), value], protocol)) == [value, literals.UNKNOWN, value]


def test_hdf5_that_needs_a_plugin_or_another_file_is_refused(tmp_path):
    path = to_hdf(tmp_path / "t", {"t": ROWS})
    other = to_hdf(tmp_path / "other", {"t": ROWS})
    for options, cause in [
        ({"compression": 32001, "allow_unknown_filter": True}, "compressed with.*zlib"),
        ({"external": [(str(other), 0, 1000)]}, "another file"),
    ]:
        with h5py.File(path, "r+") as root:
            del root["t/block0_values"]
            root.create_dataset("t/block0_values", (len(ROWS), 2), float, **options)
        with pytest.raises(EprflowError, match=cause):
            read_trajectory(path)
    with h5py.File(path, "r+") as root:
        del root["t/block0_values"]
        root["t/block0_values"] = h5py.ExternalLink(str(other), "t/block0_values")
    with pytest.raises(EprflowError, match="a part of it is missing"):
        read_trajectory(path)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def cells_of(frame):
    return [list(frame), *map(list, frame.itertuples(index=False))]


def test_a_sheet_may_have_titles_units_remarks_and_numbers_as_text(tmp_path):
    names, *rows = cells_of(ROWS.assign(x=ROWS.x.astype(str)))
    rows[2] += [None, "checked\nby eye"]
    rows = [[], ["Beads at 25 fps"], [], *([None, *row] for row in [names, ["µm", "µm"], *rows])]
    with pytest.warns(UserWarning, match="1 cells to the right"), pytest.warns(match="left out.*'notes'"):
        trajectory = assert_holds(workbook(tmp_path / "t", notes=[["Taken on Monday"]], beads=rows), interval=0.04)
    assert trajectory.attrs["length_unit"] == "µm"


@pytest.mark.parametrize("as_cell", [lambda time: time, pd.Timestamp.time, lambda time: time - TIMED.time[0]])
@pytest.mark.slow
def test_dates_times_and_durations_in_cells(as_cell, tmp_path):
    rows = [["y", "x", "particle", "time"], *([y, x, who, as_cell(when)] for y, x, _, who, when in cells_of(TIMED)[1:])]
    assert isinstance(rows[1][-1], datetime.date | datetime.time | datetime.timedelta)
    assert_holds(workbook(tmp_path / "t", beads=rows), interval=60)


def test_sheets_with_the_same_header_are_separate_recordings(tmp_path):
    with pytest.warns(UserWarning, match="separate recordings"):
        assert_holds(workbook(tmp_path / "t", a=cells_of(ROWS), b=cells_of(long_table(X + 1))), [X, X + 1])


@pytest.mark.slow
def test_a_merged_cell_labels_all_its_rows(tmp_path):
    rows = [[], *([None, *row] for row in cells_of(ROWS.sort_values("particle")))]
    book = openpyxl.load_workbook(workbook(tmp_path / "t.xlsx", beads=rows))
    for first in range(3, len(rows), FRAMES):
        book["beads"].merge_cells(f"E{first}:E{first + FRAMES - 1}")
    book.save(tmp_path / "t.xlsx")
    assert_holds(tmp_path / "t.xlsx")


def test_a_wrong_cell_is_named_by_its_sheet_and_row(tmp_path):
    rows = [[], [], *cells_of(ROWS)]
    rows[9][1] = "oops"
    with pytest.raises(EprflowError, match="sheet 'beads', line 10: 'x' holds 'oops'"):
        read_trajectory(workbook(tmp_path / "t", beads=rows))


@pytest.mark.slow
def test_a_stray_cell_cannot_exhaust_the_memory(tmp_path):
    with pytest.raises(EprflowError, match="stray cell"):
        read_trajectory(workbook(tmp_path / "t", beads=[*cells_of(ROWS), *[[]] * 7000, {"XFD": 1}]))


def test_an_open_document_sheet(tmp_path):
    def cell(value):
        kind = f'"float" office:value="{value}"' if not isinstance(value, str) else '"string"'
        return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"

    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in cells_of(ROWS))
    with zipfile.ZipFile(tmp_path / "t", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<office:body><table:table table:name="a">{rows}</table:table></office:body>')
    assert_holds(tmp_path / "t")


@pytest.mark.slow
def test_a_sheet_or_a_dataframe_may_hold_a_time_series(tmp_path):
    series = pd.DataFrame({"time": np.arange(FRAMES) / 2, "voltage": X[:, 0, 0]})
    for frame, expected in [(series, True), (ROWS, False)]:
        for path in (workbook(tmp_path / "a", a=cells_of(frame)), to_hdf(tmp_path / "b", {"a": frame})):
            assert is_series(Data(path=str(path))) == expected


def test_the_content_and_not_the_name_makes_a_spreadsheet(tmp_path):
    ROWS.to_csv(tmp_path / "Results.xls", sep="\t")
    assert_holds(tmp_path / "Results.xls")
    (tmp_path / "t").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(2000))
    with pytest.raises(EprflowError, match="cannot be opened as a spreadsheet"):
        read_trajectory(tmp_path / "t")


PARTICLES = "".join(
    "<particle>{}</particle>".format(
        "".join(f'<detection t="{t}" x="{x}" y="{y}" z="0"/>' for t, (x, y) in enumerate(path))
    )
    for path in X.swapaxes(0, 1)
)
EXPORT = f'<Tracks nTracks="3" spaceUnits="µm" frameInterval="0.5" timeUnits="sec">{PARTICLES}</Tracks>'


def test_trackmates_export_and_the_challenges_format(tmp_path):
    (tmp_path / "t").write_bytes(gzip.compress(EXPORT.encode()))
    attributes = assert_holds(tmp_path / "t", interval=0.5).attrs
    assert [attributes[name] for name in ("program", "length_unit", "time_unit")] == ["TrackMate", "µm", "sec"]
    (tmp_path / "t").write_text(f"<root><TrackContestISBI2012>{PARTICLES}</TrackContestISBI2012></root>")
    assert_holds(tmp_path / "t")


@pytest.mark.parametrize(
    "text, cause",
    [
        ('<!DOCTYPE Tracks [<!ENTITY a "1">]>' + EXPORT.replace('t="1"', 't="&a;"'), "never expanded"),
        (EXPORT[:-40], "cut off"),
        (EXPORT.replace('t="1"', 't="one"'), "t='one', which is no number"),
        ("<TrackMate><Model/></TrackMate>", "has no tracks"),
        ("MTrackJ 1.5.1 Data File\nTrack 1\nPoint 1 2 3\nEnd of MTrackJ Data File", "line 3: expected 'Point"),
    ],
    ids=range(5),
)
def test_a_faulty_file_of_a_tracker_is_refused_with_its_cause(text, cause, tmp_path):
    (tmp_path / "t").write_text(text, "utf-8")
    with pytest.raises(EprflowError, match=cause):
        read_trajectory(tmp_path / "t")


def test_a_session_is_cut_into_branches_and_keeps_only_what_its_filters_show(tmp_path):
    # Spot 10 n + t lies on branch n in frame t. Branch 1 skips a frame and divides; its daughters merge into branch 4.
    branches = [[10, 11, 13], [24, 25], [34, 35], [46, 47]]
    shown = [(10, 11), (13, 11), (13, 24), (13, 34), (24, 25), (34, 35), (25, 46), (35, 46), (46, 47), (47, 48)]
    spots = "".join(
        f'<Spot ID="{spot}" FRAME="{spot % 10}" POSITION_T="{spot % 10 * 60}" POSITION_X="{spot}"'
        f' POSITION_Y="{spot**2 / 50}" VISIBILITY="{int(spot != 48)}"/>'
        for spot in [*sum(branches, []), 48, 50, 51, 60]
    )
    tracks = "".join(
        f'<Track TRACK_ID="{number}">'
        + "".join(f'<Edge SPOT_SOURCE_ID="{source}" SPOT_TARGET_ID="{target}"/>' for source, target in edges)
        + "</Track>"
        for number, edges in enumerate([shown, [(50, 51)]])
    )
    model = f'<AllSpots>{spots}</AllSpots>{tracks}<FilteredTracks><TrackID TRACK_ID="0"/></FilteredTracks>'
    (tmp_path / "t").write_text(f'<TrackMate><Model spatialunits="micron" timeunits="sec">{model}</Model></TrackMate>')
    with pytest.warns(UserWarning, match="4 of 13 spots"), pytest.warns(match="2 times.*4 branches"):
        trajectory = read_trajectory(tmp_path / "t")
    assert [x[np.isfinite(x)].tolist() for x in trajectory["x"].values[0, ..., 0].T] == branches
    np.testing.assert_allclose(trajectory["time"], 60 * np.arange(8))


def test_mtrackj_counts_its_tracks_within_each_cluster(tmp_path):
    lines = ["MTrackJ 1.5.1 Data File", "Displaying true 1", "Assembly 1 FF0000"]
    for animal in range(ANIMALS):
        lines += [f"Cluster {animal // 2 + 1} FF0000", f"Track {animal % 2 + 1} FF0000 true"]
        lines += [f"Point {t} {x} {y} 1.0 {t}.0 1.0" for t, (x, y) in enumerate(X[:, animal], 1)]
    (tmp_path / "t").write_text("\r\n".join([*lines, "End of MTrackJ Data File"]))
    with warnings.catch_warnings(action="error"):
        assert assert_holds(tmp_path / "t", interval=2, dt=2)["time"][-1] == 2 * FRAMES
    (tmp_path / "t").write_text("\n".join([*lines, "Point 13 20"]))
    with pytest.warns(UserWarning, match="may be cut off"):
        assert_holds(tmp_path / "t")
