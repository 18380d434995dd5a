"""A file that no reader knows is named for what it is, and the options that are printed do read it."""

import ast
import pickle
import re
import shlex
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from tracks import read_noting, read_table, walkers

from eprflow import EprflowError, cli
from eprflow.config.data import Data
from eprflow.reading.series import is_series

TABLE = walkers(n=4, frames=20)
X = TABLE[["x", "y"]].to_numpy().reshape(20, 4, 2)
NOISE = np.random.default_rng(0).random(len(TABLE))


def named(*names):
    """The table with other names for frame, particle, x and y."""
    return TABLE.set_axis(names, axis=1)


UNKNOWN = {
    "other names": named("Bild", "Tier", "Ost", "Nord").assign(Helligkeit=NOISE).to_csv(index=False),
    "shuffled": named("n", "who", "u", "w").sample(frac=1, random_state=0).to_csv(),
    "names with blanks": named("pic no.", "-who", "east (mm)", "$(north); it's").to_csv(index=False, sep=";"),
    "only the positions": named("frame", "particle", "east", "north").to_csv(index=False),
    "only the frames": named("k", "particle", "x", "y").to_csv(index=False),
    "only the ids": named("frame", "who", "x", "y").assign(who=TABLE.particle.map("ant {}".format)).to_csv(index=False),
    "no header": "\n".join(
        "".join(f"{value:16.7e}" for value in row)
        for row in TABLE.sort_values(["particle", "frame"])[["x", "y", "frame", "particle"]].to_numpy()
    ),
    "numbered by pandas": pd.DataFrame(TABLE.to_numpy()).to_csv(index=False),
}


def inspected(monkeypatch, capsys, *arguments):
    monkeypatch.setattr("sys.argv", ["eprflow", "inspect", *map(str, arguments)])
    monkeypatch.setattr(cli, "runtime", mock.Mock())  # the command would resize the thread pools of all later tests
    cli.main()
    return capsys.readouterr().out


@pytest.mark.parametrize("form", UNKNOWN)
def test_the_advice_on_unknown_columns_reads_the_table(form, tmp_path, monkeypatch, capsys):
    with pytest.raises(EprflowError, match="but found") as refusal:
        read_table(UNKNOWN[form], tmp_path)
    command, python = re.search(r": (--.*) \(in Python: (.*)\)$", str(refusal.value)).groups()
    options = {word.arg: ast.literal_eval(word.value) for word in ast.parse(f"f({python})").body[0].value.keywords}
    x = read_table(UNKNOWN[form], tmp_path, **options)[0]["x"].values[0]
    np.testing.assert_allclose(np.sort(x, axis=1), np.sort(X, axis=1), atol=1e-4)
    np.testing.assert_allclose(np.sort(np.diff(x, axis=0), axis=1), np.sort(np.diff(X, axis=0), axis=1), atol=1e-3)

    with pytest.raises(SystemExit, match=re.escape(command)):
        inspected(monkeypatch, capsys, tmp_path / "table.csv")
    assert re.search(
        r"(particles|tracks) +4\b", inspected(monkeypatch, capsys, tmp_path / "table.csv", *shlex.split(command))
    )


def test_a_table_without_a_header_says_so_and_takes_numbers(tmp_path):
    with pytest.raises(EprflowError, match="4 columns without a header"):
        read_table(UNKNOWN["no header"], tmp_path)
    trajectory, _ = read_table(UNKNOWN["no header"], tmp_path, positions=[1, 2], time=3, id=4)
    np.testing.assert_allclose(trajectory["x"][0], X, atol=1e-4)


def test_rows_count_as_frames_on_request(tmp_path):
    with pytest.raises(EprflowError, match="--time none"):
        read_table(TABLE.drop(columns="frame"), tmp_path)
    np.testing.assert_allclose(read_table(TABLE.drop(columns="frame"), tmp_path, time="none")[0]["x"][0], X, atol=1e-4)


def test_the_axes_of_an_image_and_a_single_coordinate_are_known(tmp_path):
    table = named("frame", "particle", "centroid-1", "centroid-0").iloc[:, [3, 2, 0, 1]]
    np.testing.assert_allclose(read_table(table, tmp_path)[0]["x"][0], X, atol=1e-4)
    stack = table.rename(columns={"centroid-0": "centroid-1", "centroid-1": "centroid-2"}).assign(
        **{"centroid-0": -TABLE.x}
    )
    np.testing.assert_allclose(read_table(stack, tmp_path)[0]["x"][0], np.dstack([X, -X[..., 0]]), atol=1e-4)
    np.testing.assert_allclose(read_table(TABLE.drop(columns="y"), tmp_path)[0]["x"][0], X[..., :1], atol=1e-4)


@pytest.mark.parametrize(
    "content, kind",
    [
        (b"II*\0" + bytes(range(256)), "TIFF"),
        (b"\0\0\0\x18ftypmp42" + bytes(99), "a video"),
        (pickle.dumps(X), "never opened"),
        (b'{"tracks": []}', "JSON"),
        (b"Dear colleague,\nhere are the data.\n", "text without a table"),
        (np.random.default_rng(0).bytes(5000), "a binary file"),
        (b"\x1b[31m\x07red", "a binary file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_any_other_file_is_named_without_its_bytes(content, kind, tmp_path):
    (tmp_path / "d").write_bytes(content)
    with pytest.raises(EprflowError, match=kind) as refusal:
        read_noting(tmp_path / "d")
    assert str(refusal.value).isprintable() and "\\x" not in str(refusal.value)


HEIGHT = walkers(1, n=4, frames=20).x
MOVIES = pd.concat(walkers(day).set_axis(["n", "who", "u", "v"], axis=1).assign(day=day) for day in (0, 1))


@pytest.mark.parametrize(
    "table, advice",
    [
        (named("n", "who", "u", "v").assign(w=HEIGHT), "--positions u v w --time n --id who"),
        (pd.concat([HEIGHT.rename("area"), named("n", "who", "px_x", "px_y")], axis=1), "--positions px_x px_y --time"),
        (MOVIES, "u v --time n --id who"),
        (named("frame", "Parent", "x", "y").assign(ID=TABLE.index), "--id Parent"),
    ],
    ids=["3D", "another smooth column", "two movies", "ids of detections"],
)
def test_the_advice_finds_the_right_columns(table, advice, tmp_path):
    with pytest.raises(EprflowError, match=advice):
        read_table(table, tmp_path)
    assert not is_series(Data(path=str(tmp_path / "table.csv")))
