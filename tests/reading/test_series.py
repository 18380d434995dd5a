"""Channels against time: the formats, the store, and what is inferred."""

import gzip
import io
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.signal import lfilter
from tracks import brownian

from eprflow import EprflowError
from eprflow.config.data import Data
from eprflow.reading import files
from eprflow.reading.grids import fit_grid
from eprflow.reading.series import import_series, is_series
from eprflow.reading.tabular import text
from eprflow.storage.digests import digest
from eprflow.storage.sources import Limit
from eprflow.storage.stores import open_store

TURN = 2 * np.pi


class Imported(NamedTuple):
    values: np.ndarray  # on (replica, frame, channel), with the origin added again
    attributes: dict
    inferred: dict  # the values, by the keys of `Data`
    notes: str
    digest: str
    time: np.ndarray


def imported(source, gb=1.0, **options):
    """Import a path, an array or a DataFrame."""
    is_file = isinstance(source, Path)
    data = Data(path=str(source) if is_file else "", **options)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        inferred = import_series(data, {}, path := Path(folder, "s"), Limit(gb, "gb") if is_file else source)
        assert all(note.category is UserWarning for note in notes)
        store = zarr.open_group(path, mode="r")
        values = store["x"][:, :, 0] + np.array(store.attrs["origin"])
        inferred = {key.removeprefix("data."): value for key, (value, _) in inferred.items()}
        said = "\n".join(str(note.message) for note in notes)
        return Imported(values, dict(store.attrs), inferred, said, digest(path), store["time"][:])


def repeatable(source, **options):
    """Import, and check that stating what was inferred changes nothing."""
    first = imported(source, **options)
    again = imported(source, **options, **first.inferred)
    assert again.digest == first.digest and not again.inferred
    return first


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def as_text(array, **options):
    return written(lambda file: np.savetxt(file, array, **{"fmt": "%.6g"} | options))


def relaxing(rows, columns=1, rate=0.1, seed=0):
    """Independent Ornstein-Uhlenbeck processes, or random walks if the rate is 0."""
    return lfilter([1], [1, rate - 1], np.random.default_rng(seed).normal(size=(rows, columns)), axis=0)


def linear(matrix, temperatures, rows, dt, seed=0):
    """The process dx = -matrix x dt + sqrt(2 T) dW, in the Euler scheme."""
    factors, modes = np.linalg.eig(np.eye(len(matrix)) - dt * np.asarray(matrix))
    noise = np.random.default_rng(seed).normal(size=(rows, len(matrix))) * np.sqrt(2 * dt * np.asarray(temperatures))
    kicks = np.linalg.solve(modes, noise.T)
    return (modes @ [lfilter([1], [1, -factor], kick) for factor, kick in zip(factors, kicks, strict=True)]).real.T


def on_a_ring(rows, trials, dt=0.02):
    """Unwrapped angles in a tilted periodic potential."""
    angles = np.random.default_rng(0).normal(size=(rows, trials)) * np.sqrt(0.6 * dt)
    for row in range(1, rows):
        angles[row] += angles[row - 1] + (1.5 - 1.8 * np.sin(angles[row - 1])) * dt
    return angles


# Formats

TABLE = pd.DataFrame(
    {"time": np.arange(40) / 4} | dict(zip("ab", relaxing(40, 2).T.round(3) + [[0], [900]], strict=True))
)
ARRAY = TABLE.to_numpy()
VECTORS = {name: TABLE[name].to_numpy() for name in TABLE}
NAMED = {
    "csv": lambda: TABLE.to_csv(index=False),
    "with an index": lambda: TABLE.to_csv(),
    "german": lambda: "sep=;\r\n" + TABLE.to_csv(index=False, sep=";", decimal=",", lineterminator=";\r\n"),
    "utf-16": lambda: TABLE.to_csv(index=False, sep="\t").encode("utf-16"),
    "titles": lambda: "Run 3\nRate,4\n\n" + TABLE.to_csv(index=False).replace("\n", "\ns,µm,pN\n", 1),
    "aligned": lambda: TABLE.to_string(index=False),
    "savetxt": lambda: as_text(ARRAY, header="made on day 3\ntime, a, b"),
    "plumed": lambda: as_text(ARRAY, header="FIELDS time a b\nSET min 0", comments="#! "),
    "text and constants": lambda: TABLE.assign(remark="all well", k=3, nothing=np.nan).to_csv(index=False),
    "from R": lambda: TABLE.set_axis(range(1, 41)).to_csv(sep=" ", index_label=False),
    "gzip": lambda: gzip.compress(TABLE.to_csv(index=False).encode()),
    "parquet": lambda: TABLE.set_index("time").to_parquet(),
    "records": lambda: written(lambda file: np.save(file, np.rec.fromarrays(ARRAY.T, names=list(TABLE)))),
    "npz": lambda: written(lambda file: np.savez_compressed(file, **VECTORS, gain=3, other=np.arange(99))),
    "mat": lambda: written(lambda file: savemat(file, VECTORS | {"gain": 3, "who": "me"}, do_compression=True)),
    "struct": lambda: written(lambda file: savemat(file, {"run": VECTORS}, oned_as="column")),
}
UNNAMED = {
    "blanks": lambda: b"\n" + as_text(ARRAY),
    "matlab's text": lambda: as_text(ARRAY, fmt="%16.7e"),
    "commas": lambda: as_text(ARRAY, delimiter=", "),
    "decimal commas": lambda: as_text(ARRAY).replace(b".", b","),
    "pandas' numbers": lambda: pd.DataFrame(ARRAY).to_csv(index=False),
    "a line of sizes": lambda: b"40 3 1\n" + as_text(ARRAY),
    "npy": lambda: written(lambda file: np.save(file, ARRAY)),
    "transposed": lambda: gzip.compress(written(lambda file: np.save(file, ARRAY.T.copy()))),
    "matrix": lambda: written(lambda file: savemat(file, {"data": ARRAY})),
}


@pytest.mark.parametrize("form", NAMED | UNNAMED)
def test_a_series_is_the_same_however_it_was_saved(form, saved):
    path = saved((NAMED | UNNAMED)[form]())
    series = imported(path)
    np.testing.assert_allclose(series.values, ARRAY[None, :, 1:], atol=1e-6)
    assert series.attributes["channels"] == (["a", "b"] if form in NAMED else ["column 2", "column 3"])
    assert series.attributes["dt"] == 0.25 and series.time.tolist() == TABLE.time.tolist()
    assert not {"has_gaps", "time_unit_is_frame"} & set(series.attributes)
    assert is_series(Data(path=str(path)))


@pytest.mark.parametrize("text", ["0.5\n-1.25\n\n2.05\n1\n", 'x\n0,5\n-1,25\n""\n2,05\n1\n', "0,5\n-1,25\nNA\n2,05\n1"])
def test_a_single_column_keeps_its_gaps(text, saved):
    series = imported(saved(text))
    np.testing.assert_allclose(series.values.ravel(), [0.5, -1.25, np.nan, 2.05, 1], atol=1e-6)
    assert series.attributes["time_unit_is_frame"] and series.attributes["has_gaps"]


@pytest.mark.parametrize(
    "content, cause",
    [
        ("t,a\n0,1.5\n1,oops\n2,1\n", "line 3: 'a' holds 'oops'"),
        ("0,oops\n1,2.5\n2,1\n3,4.5\n", "line 1: 'column 2' holds 'oops'"),
        ("t,a,b\n0,1.5 mm,1\n1,2.5 mm,2\n2,1 mm,0.5\n", "holds '1.5 mm'"),
        ("1.5 2\n2.5 1\n3\n1 2\n", "line 3: has 1 cells"),
        ("1.5,2\n2.5,1\n3\n1.5\n2\n4.5\n", "another number of cells"),
        ("3,5\n1,25\n2,7\n", "decimal comma, or two whole numbers"),
        ("t,a\n0,0,1,5\n0,5,2,5\n1,0,0,5\n", "4 cells under 2 names"),
        ("t,a\n3,1\n2,5\n1,2\n0,4\n", "runs backwards"),
        ("t,a\n0,1\n1,5\n1,2\n2,4\n3,1\n4,0\n5,1\n", "line 4: the time 1 in 't' repeats"),
        ("t,a\n0,1\n0.31,5\n1.4,2\n1.57,4\n2.9,1\n", "uneven"),
        ("time,a\n1/2/2024,1\n2/2/2024,5\n3/2/2024,2\n", "neither numbers nor"),
        ("t,a\n0,1\n1,1\n2,1\n", r"no column is left.*a \(constant\)"),
        ("a,b\n1,\n,2\n3,\n,1\n", "no two consecutive frames"),
        ("1.5 2 3 4 5\n2 1 4 3.5 1\n", "one row for each time"),
        ("a\n1\n3\n1e38\n2\n", "single precision"),
        ("Dear reader,\nhello\n", "no table of numbers"),
        (bytes(range(256)), "no table of numbers"),
        (b"MATLAB 7.3 MAT-file".ljust(600, b"\0"), "-v7"),
        (NAMED["mat"]()[:300], "MATLAB file"),
        (UNNAMED["npy"]()[:300], "not readable"),
        (UNNAMED["npy"]().replace(b")", b" ", 1), "not readable"),
        (written(lambda file: np.save(file, np.array([{}, {}]))), "never opened"),
        (written(lambda file: np.save(file, np.ones(5, complex))), "real numbers"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "binary",
)
def test_what_could_be_misread_is_refused_with_the_cause(content, cause, saved):
    with pytest.raises(EprflowError, match=cause) as error:
        imported(path := saved(content))
    assert "\\x" not in str(error.value) and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize(
    "write", [np.savez_compressed, lambda file, x: savemat(file, {"s": {"x": x}}, do_compression=True)]
)
def test_what_unpacks_past_the_limit_is_refused(write, saved):
    with pytest.raises(EprflowError, match="past the limit"):
        imported(saved(written(lambda file: write(file, x=np.zeros(10**5)))), gb=1e-4)


def test_files_are_replicas_whose_columns_are_matched_by_name(saved):
    saved(TABLE.to_csv(index=False), "run2")
    glob = saved(TABLE[["b", "time", "a"]][:30].to_csv(index=False), "run10").with_name("run*")
    series = repeatable(glob)
    np.testing.assert_allclose(series.values[:, :30], [ARRAY[:30, 1:]] * 2, atol=1e-6)
    assert np.isnan(series.values[1, 30:]).all() and series.attributes["has_gaps"]
    saved(TABLE[::2].to_csv(index=False), "run11")
    with pytest.raises(EprflowError, match="run11.*sampled more slowly"):
        imported(glob)
    saved(TABLE.rename(columns={"a": "c"}).to_csv(index=False), "run11")
    with pytest.raises(EprflowError, match="same columns"):
        imported(glob)


def test_a_fault_is_traced_to_its_file_and_line_after_rows_were_dropped_and_sorted(saved):
    rows = [f"{run},{time},{np.sin(time + run):.3f}" for time in range(20) for run in (1, 2)]
    saved("\n".join(["run,t,a", *rows]), "part1")
    rows[2], rows[11] = ",1,0.5", "2,4,0.5"
    with pytest.raises(EprflowError, match="part2, line 13: the time 4 in 't' repeats"):
        imported(saved("\n".join(["run,t,a", *rows]), "part2").with_name("part*"))


def test_arrays_and_dataframes_are_read_like_files():
    trials = np.random.default_rng(0).poisson(30, (3, 20, 2))
    np.testing.assert_allclose(imported(trials).values, trials)
    assert "each row was taken for a channel" in imported(ARRAY.T).notes
    assert np.isnan(imported(np.ma.masked_equal(TABLE.a.to_numpy(), TABLE.a[3])).values[0, 3, 0])
    dates = pd.date_range("2024-01-01", periods=40, freq="250ms", tz="UTC")
    for index in (TABLE.time, TABLE.time.to_numpy(), dates, dates - dates[0]):
        series = imported(TABLE.a.set_axis(index).drop(index[7]))
        np.testing.assert_allclose(series.values.ravel(), TABLE.a.mask(TABLE.index == 7), atol=1e-6)
        assert series.attributes["dt"] == 0.25 and series.attributes["channels"] == ["a"]
    assert imported(TABLE[["a", "b"]].drop(7)).attributes["has_gaps"]
    assert imported(ARRAY).attributes["fingerprint"] != imported(ARRAY + [0, 0, 1]).attributes["fingerprint"]


def test_the_store_has_the_layout_of_a_trajectory(tmp_path):
    import_series(Data(path=""), {"eps": 2.0, "system": "abp"}, tmp_path / "s", TABLE)
    store = open_store(tmp_path / "s")
    assert store["x"].sizes == {"replica": 1, "frame": 40, "particle": 1, "axis": 2} and "time" in store.coords
    assert store["x"].dtype == np.float32
    expected = {"eps": 2.0, "system": "series", "evidence": "increments", "n_particles": 1, "dimension": 2}
    assert expected.items() <= store.attrs.items()


def test_small_changes_on_a_large_offset_survive_single_precision():
    values = 1e6 + 1e-4 * relaxing(50)
    np.testing.assert_allclose(imported(values).values[0], values, rtol=0, atol=1e-9)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from(",;\t "), st.booleans(), st.integers(1, 3))
def test_any_series_comes_back_as_it_was_written(tmp_path_factory, seed, stride, separator, header, trials):
    rng = np.random.default_rng(seed)
    width, skip, dt = rng.integers(1, 5), rng.integers(3), rng.choice([0.001, 1 / 3, 20])
    expected, tables = np.full((trials, 60, width), np.nan), []
    for trial in range(trials):
        frames = np.delete(np.arange(rng.integers(30, 60)), rng.integers(8, 20, 3))
        values = relaxing(len(frames), width, seed=seed + trial) * 10.0 ** (seed % 20 - 10)
        values[rng.integers(8, 20), rng.integers(width)] = np.nan
        expected[trial, frames] = np.where(np.isnan(values).any(1, keepdims=True), np.nan, values)
        tables.append(pd.DataFrame(values).add_prefix("c").assign(time=frames * dt))
    path = tmp_path_factory.mktemp("series") / "data"
    pd.concat(tables).to_csv(path, sep=separator, header=header, index=False, na_rep="nan")
    with pytest.MonkeyPatch.context() as patch:  # so that everything comes in several pieces
        patch.setattr(files, "TOP_BYTES", 1500)
        patch.setattr(text, "LONGEST_TITLE", 5)
        patch.setattr(files, "BLOCK_BYTES", 400)
        patch.setattr("eprflow.storage.stores.CHUNK_BYTES", 400)
        series = imported(path, skip=int(skip), stride=stride)
    expected = expected[:, skip::stride]
    assert np.isnan(expected[:, len(series.time) :]).all()
    np.testing.assert_allclose(series.values, expected[:, : len(series.time)], atol=1e-6 * np.nanmax(abs(expected)))
    np.testing.assert_allclose(series.time, dt * (skip + stride * np.arange(len(series.time))))


# Settings


def test_columns_go_by_name_number_range_or_list():
    table = pd.DataFrame(relaxing(40, 4), columns=["a", "b (m)", "long name", "d"]).assign(k=np.arange(40) * 2.0)
    for channels in ("2-3", "2 3", "b (m), long name", ["B", 3]):
        assert imported(table, channels=channels, time=5).attributes["channels"] == ["b (m)", "long name"]
    roles = imported(table, angles="all", velocities="d", angle_unit="radians").attributes
    assert (roles["angles"], roles["velocities"], roles["origin"]) == ([0, 1, 2], [3], [0] * 4)
    assert imported(table, trials="a d", velocities="all").values.shape == (2, 40, 1)
    assert imported(table, time="none").attributes["time_unit_is_frame"]
    for options, cause in [
        ({"angles": "e"}, "names 'e', but the columns are a, b"),
        ({"channels": "0-2"}, "from 1 to 5"),
        ({"angles": 1, "velocities": "a"}, "named in both"),
        ({"trials": "a"}, "hardly repeat"),
        ({"trials": "1-2", "channels": "d"}, "one single channel"),
        ({"skip": 40}, "leaves no frames"),
    ]:
        with pytest.raises(EprflowError, match=cause):
            imported(table, **options)


def test_the_new_keys_stay_out_of_dumps_until_they_are_set():
    assert not {"channels", "angles", "velocities", "trials"} & set(Data(path="a").model_dump())


# Time


@pytest.mark.parametrize("form", ["%.5g", "%.2f", "%.4f", "%.17g"])
@pytest.mark.parametrize("rate", [30, 80, 100, 145])
def test_rounded_times_are_fitted_and_still_show_a_gap(form, rate):
    times = np.char.mod(form, np.delete(np.arange(16000), range(900, 950)) / rate).astype(float)
    grid = fit_grid(times, np.ones(len(times) - 1, bool))
    assert grid.step == pytest.approx(1 / rate, rel=1e-5)
    assert grid.gaps == 1 and abs(grid.advances[899] - 51) <= 1


def test_a_stated_step_overrules_the_times_but_not_their_gaps():
    series = imported(TABLE.drop([5, 6]), dt=0.1)
    assert series.attributes["dt"] == 0.1 and "overrules" in series.notes
    assert np.flatnonzero(np.isnan(series.values[0, :, 0])).tolist() == [5, 6]


def test_timestamps_may_jitter_but_not_change_their_rate():
    jittered = TABLE.assign(time=1.7e9 + TABLE.time + np.random.default_rng(0).normal(0, 0.01, 40))
    assert imported(jittered).attributes["dt"] == pytest.approx(0.25, rel=0.01)
    for steps in (np.repeat([1, 1.15], 200), np.random.default_rng(0).exponential(size=400)):
        with pytest.raises(EprflowError, match="uneven"):
            imported(pd.DataFrame({"t": np.cumsum(steps), "a": relaxing(400)[:, 0]}))
    with pytest.raises(EprflowError, match="uneven"):
        imported(np.c_[np.cumsum(steps), relaxing(400)])


def test_a_drift_or_a_temperature_is_no_time_and_a_counter_is_no_channel():
    drift = np.cumsum(1 + 0.01 * np.random.default_rng(0).normal(size=200))
    assert not imported(np.c_[drift, relaxing(200)]).inferred
    series = repeatable(pd.DataFrame({"n": np.arange(200), "T": relaxing(200)[:, 0], "clock": np.arange(200) / 8}))
    assert (
        series.inferred == {"time": "clock"}
        and series.attributes["channels"] == ["T"]
        and "n (counters" in series.notes
    )


def test_long_pauses_are_shortened_and_endless_padding_is_refused():
    series = imported(TABLE.assign(time=TABLE.time + np.where(TABLE.index < 20, 0, 1e9 + 0.1)))
    assert series.values.shape == (1, 56, 2) and "shortened" in series.notes
    labels = np.concatenate([np.arange(4000) // 2, np.full(10**4, -1)])
    with pytest.raises(EprflowError, match="padding"):
        imported(pd.DataFrame({"trial": labels, "a": relaxing(len(labels))[:, 0]}))


# Trials


def test_labels_or_restarts_part_the_rows_into_trials():
    second = TABLE.assign(a=-TABLE.a)
    labelled = pd.concat([TABLE.assign(run="left"), second.assign(run="right")], ignore_index=True)
    interleaved = labelled.sort_values("time", kind="stable", ignore_index=True)
    for table in (labelled, labelled.drop(columns="time"), interleaved, labelled.drop(columns="run").to_numpy()):
        np.testing.assert_allclose(imported(table).values[..., 0], [TABLE.a, second.a], atol=1e-6)
    assert repeatable(labelled).inferred == {"time": "time", "trials": ["run"]}


def test_many_runs_round_a_ring_are_trials_of_one_angle(saved):
    angles = on_a_ring(2000, 12)
    series = repeatable(saved(as_text(np.c_[angles, np.arange(2000) / 150], fmt="%.5g")))
    assert series.inferred == {"time": "13", "trials": ["1-12"], "angles": ["1-12"]}
    np.testing.assert_allclose(np.exp(1j * series.values[..., 0]), np.exp(1j * angles.T), atol=1e-3)
    assert series.values.min() >= 0 and series.values.max() < TURN


@pytest.mark.parametrize("rate", [0, 0.02, 1])
def test_independent_columns_that_are_alike_are_trials(rate):
    values = relaxing(3000, 8, rate)
    values[2000:, 3] = np.nan
    assert imported(values).inferred == {"trials": ["1-8"]}


def test_unlike_named_or_few_columns_stay_channels():
    values, last = relaxing(3000, 8), np.arange(8) == 7
    slower = np.where(last, relaxing(3000, 8, 0.01), values)
    for source in (np.where(last, 1.5, 1) * values, values + 50 * last, slower, values[:, :7]):
        assert not imported(source).inferred
    assert not imported(pd.DataFrame(values).add_prefix("sensor")).inferred
    assert imported(pd.DataFrame(values[:, :2]).add_prefix("trial ")).inferred == {"trials": ["trial 0", "trial 1"]}


@pytest.mark.parametrize("hottest", [1, 2])
@pytest.mark.parametrize("mixing", ["none", "rotation", "any"])
def test_chains_of_beads_stay_channels(hottest, mixing):
    neighbours = np.roll(np.eye(10), 1, 0)  # a closed chain, whose beads are all alike
    beads = linear(3 * np.eye(10) - neighbours - neighbours.T, np.linspace(1, hottest, 10), 20000, 0.01)
    random = np.random.default_rng(1).normal(size=(10, 10))
    assert not imported(
        beads @ {"none": np.eye(10), "rotation": np.linalg.qr(random)[0], "any": random}[mixing]
    ).inferred


def test_two_columns_that_rotate_among_two_hundred_keep_all_as_channels():
    values = relaxing(5000, 200, 0.05) * np.sqrt(0.1)
    values[:, [17, 140]] = linear([[1, 1], [-1, 1]], [1, 1], 5000, 0.05)
    assert not imported(values).inferred


# Angles and velocities


def test_angles_are_told_by_their_name_or_by_wrapping():
    angle = relaxing(500, rate=0)[:, 0] * 0.4
    signed = (angle + np.pi) % TURN - np.pi
    for source in (
        angle % TURN,
        signed,
        pd.Series(angle, name="headAngle_1"),
        pd.Series(np.degrees(angle), name="phi (°)"),
    ):
        series = imported(source)
        np.testing.assert_allclose(np.exp(1j * series.values.ravel()), np.exp(1j * angle), atol=1e-5)
        assert series.attributes["angles"] == [0]
    for source in (np.degrees(signed), pd.Series(np.degrees(angle), name="theta")):
        with pytest.raises(EprflowError, match="looks like degrees"):
            imported(source)
        np.testing.assert_allclose(imported(source, angle_unit="degrees").values.ravel(), angle % TURN, atol=1e-5)
    assert not imported(pd.Series(0.4 + 0.001 * angle, name="phi")).inferred
    assert not imported(angle % TURN, angles="none").attributes["angles"]


@pytest.mark.parametrize("rate", [0, 0.01, 0.2, 1])
def test_random_walks_and_traps_of_any_scale_are_no_angles(rate):
    values = relaxing(2000, 150, rate)
    spans = np.concatenate([np.geomspace(5, 200, 130), np.repeat([6.28, 359], 10)])
    assert not imported(values * spans / np.ptp(values, axis=0), trials="none").attributes["angles"]


def test_velocities_are_told_by_their_name_or_as_derivatives():
    x, v = linear([[0, -1], [1, 0.5]], [0, 1], 3000, 0.05).T
    assert repeatable(np.c_[v, x]).inferred == {"velocities": ["1"]}
    assert imported(np.c_[x, v, np.gradient(v)], velocities="none").attributes["velocities"] == []
    assert imported(pd.DataFrame({"q": x, "v": v})[::30]).inferred == {"velocities": ["v"]}
    headers = ["vx", "Velocity (m/s)", "speed_y", "theta_dot", "speed", "Vy (mV)", "level", "V1"]
    assert imported(pd.DataFrame(relaxing(100, 8), columns=headers)).attributes["velocities"] == [0, 1, 2, 3]


def test_an_acceleration_or_a_fast_rotation_is_no_velocity():
    smooth = linear([[0, -1, 0], [0, 0, -1], [1, 3, 2.5]], [0, 0, 1], 3000, 0.02)
    assert imported(smooth).attributes["velocities"] == [1]
    assert not imported(linear([[1.3, 5], [-5, 1.3]], [1, 1], 3000, 0.1)).inferred


# Series or tracks

SPOTS = brownian(n=4, frames=12).round(3)
ONE = SPOTS.query("particle == 0").drop(columns="particle")
LONG = {
    "named": SPOTS.to_csv(index=False),
    "no positions": SPOTS.rename(columns={"x": "east", "y": "north"}).to_csv(index=False),
    "unknown names": SPOTS.set_axis(list("abcd"), axis=1).to_csv(index=False),
    "by frame": as_text(SPOTS.sort_values(["frame", "particle"])),
    "by id": as_text(SPOTS.sort_values(["particle", "frame"])),
    "mat": written(lambda file: savemat(file, {"spots": SPOTS.to_numpy()})),
    "npy": written(lambda file: np.save(file, SPOTS.to_numpy())),
}


@pytest.mark.parametrize("form", LONG)
def test_a_long_table_of_tracks_is_a_series_only_if_its_ids_are_named_as_trials(form, saved):
    path = saved(LONG[form])
    assert not is_series(Data(path=str(path)))
    with pytest.raises(EprflowError, match="looks like tracks"):
        imported(path)
    assert imported(path, trials=list(SPOTS).index("particle") + 1).values.shape == (3, 12, 2)


@pytest.mark.parametrize(
    "content, expected",
    [
        (ONE.to_csv(index=False), False),
        (ONE.to_parquet(), False),
        (ONE.assign(z=0).to_csv(index=False), False),
        (ONE.assign(z=ONE.x**2).to_csv(index=False), True),
        (ONE[["x", "y"]].to_csv(index=False), True),
        (ONE[["x", "frame"]].to_csv(index=False), True),
        (ONE.rename(columns={"x": "x1", "y": "y1"}).to_csv(index=False), False),
        (TABLE.to_csv() + "1,2,3,4,5\n", True),
        (written(lambda file: np.save(file, ARRAY[:, 1])), True),
        (written(lambda file: np.save(file, ARRAY[:, 1:])), False),
        (written(lambda file: np.save(file, ARRAY[:, ::-1] * [1, 1, 0])), False),
        (written(lambda file: np.save(file, np.ones((5, 4, 2)))), False),
        (written(lambda file: np.savez(file, x=np.ones((5, 4, 2)), box=[1, 1])), False),
        (b"MATLAB 7.3 MAT-file".ljust(600, b"\0"), True),
        ("ITEM: TIMESTEP\n0\nITEM: ATOMS id x y\n1 0.5 2\n2 1.5 1\n", False),
        ("2\n\nA 1.5 2 0\nA 2.5 1 0\n", False),
        ("", False),
        (bytes(range(256)), False),
    ],
    ids=lambda value: value if isinstance(value, bool) else "",
)
def test_a_file_is_a_series_where_no_reader_of_particles_fits(content, expected, saved):
    assert is_series(Data(path=str(saved(content)))) is expected
