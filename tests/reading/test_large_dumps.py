"""The compiled parser of large dumps, against Python's reading of numbers and the reader of small ones."""

import io
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from dumps import dump
from hypothesis import given, settings
from hypothesis import strategies as st

from eprflow import EprflowError, read_trajectory
from eprflow.reading import files
from eprflow.reading.simulators import decimals, lammps


@settings(max_examples=200)
@given(
    value=st.floats(1e-30, 1e30) | st.floats(-1e30, -1e-30) | st.just(0.0),
    form=st.sampled_from(["%g", "%+.3E", "%.15g", "%.16e", "%.40f", "%d", "%#.0f"]),
)
def test_numbers_are_those_that_python_reads(value, form):
    word = form % value
    result = decimals.parse(f" {word}  {word} \n".encode(), 1, 2)
    np.testing.assert_allclose(result, float(word), rtol=1e-15, atol=0)
    assert form != "%g" or not 1e-15 < abs(value) < 1e22 or result[0, 0] == float(word)


@pytest.mark.parametrize("word", ["nan", "-", "1e", "1e+", "1.2.3", "1,5", "0x10", "1e999", "He", "é", "1-2", "e5"])
def test_other_words_are_no_numbers(word):
    assert np.isnan(decimals.parse(f"7 {word}\n".encode(), 1, 2)).tolist() == [[False], [True]]


@pytest.mark.parametrize("text", [b"1 2\n3\n4\n", b"1 2 3\n4\n", b"1 2\n3 4", b"1 2  \n", b"1 2\n3 4\n5 6\n", b""])
def test_a_table_of_another_shape_is_declined(text):
    assert decimals.parse(text, 2, 2) is None


@given(text=st.text("ab é\n\r"), encoding=st.sampled_from(["utf-8", "utf-16"]), chunk=st.integers(1, 9))
def test_lines_do_not_depend_on_where_the_chunks_end(text, encoding, chunk):
    content = text.encode(encoding)
    pieces = [content[start : start + chunk] for start in range(0, len(content), chunk)]
    blocks = files.whole_lines(files.plain_text(pieces, content))
    assert [line.decode() for block in blocks for line in io.BytesIO(block)] == io.StringIO(
        text, newline=None
    ).readlines()


def outcome(path, large):
    with mock.patch.object(lammps, "LARGE", large), warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            result = read_trajectory(path)
        except EprflowError as error:
            return str(error)
    values = {name: variable.values.tolist() for name, variable in result.variables.items()}
    return values, result.attrs.get("species"), [str(note.message) for note in notes if note.category is UserWarning]


@settings(max_examples=120)
@given(where=st.floats(0, 1), removed=st.sampled_from([0, 1, 90, 9999]), added=st.text("\n\t -.e7x", max_size=2))
def test_any_damage_has_the_same_outcome_in_a_large_dump_as_in_a_small_one(where, removed, added):
    text = "".join(dump(step, shuffle=3) for step in (0, 10, 20)).replace("element", "type")
    text = text.replace("He", "02", 2).replace("He", "1")
    at = int(where * len(text))
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "dump")).write_text(text[:at] + added + text[at + removed :])
        assert outcome(path, large=0) == outcome(path, large=10**9)
