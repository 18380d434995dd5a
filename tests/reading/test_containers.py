"""Compression, damage and size."""

import bz2
import functools
import gzip
import io
import lzma
import zipfile

import lz4.frame
import numpy as np
import pytest
import zarr
from backports import zstd
from dumps import BOX, assert_holds, dump, truth, write_gsd

from eprflow import EprflowError, read_trajectory


def zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner", data)
    return buffer.getvalue()


STREAMS = [gzip.compress, bz2.compress, lzma.compress, zstd.compress, lz4.frame.compress]
METHODS = [*STREAMS, functools.partial(lzma.compress, format=lzma.FORMAT_ALONE), zipped]


@pytest.mark.parametrize("compress", METHODS)
def test_every_format_under_every_compression(compress, tmp_path):
    x, angle = map(np.stack, zip(*map(truth, range(3)), strict=True))
    np.savez(tmp_path / "a.npz", x=x, theta=angle, box=BOX)
    (tmp_path / "a.dump").write_text("".join(map(dump, range(3))))
    for plain in (tmp_path / "a.npz", tmp_path / "a.dump", write_gsd(tmp_path / "a.gsd", range(3))):
        (tmp_path / "{a} <b>").write_bytes(compress(plain.read_bytes()))
        assert_holds(read_trajectory(tmp_path / "{a} <b>"), range(3))


@pytest.mark.parametrize("compress", STREAMS)
def test_appended_streams_are_read_up_to_a_cut(compress, tmp_path):
    streams = [compress(dump(step).encode()) for step in range(4)]
    (tmp_path / "d").write_bytes(b"".join(streams)[: -len(streams[-1]) // 2])
    with pytest.warns(UserWarning, match="cut off"):
        assert_holds(read_trajectory(tmp_path / "d"), range(3))


def test_a_gsd_file_cut_anywhere_gives_its_whole_frames_or_says_why_not(tmp_path):
    whole = write_gsd(tmp_path / "a.gsd", range(4)).read_bytes()
    for lost, frames in ((1, 3), (150, 3), (200, 2)):
        (tmp_path / "cut.gsd").write_bytes(whole[:-lost])
        with pytest.warns(UserWarning, match=f"frame {frames}: the file is cut off"):
            assert_holds(read_trajectory(tmp_path / "cut.gsd"), range(frames))
        assert (tmp_path / "cut.gsd").read_bytes() == whole[:-lost]
    (tmp_path / "cut.gsd").write_bytes(whole[:1000])
    with pytest.raises(EprflowError, match="cut off before the end of its index"):
        read_trajectory(tmp_path / "cut.gsd")


@pytest.mark.parametrize(
    "content",
    [b"\x89PNG\r\n\x1a\n", b"Dear reader,\nhello\n", gzip.compress(b"a,b\n"), b"\xff" * 9],
    ids=["image", "prose", "gzipped table", "no text"],  # gzip's bytes hold the time of day
)
def test_an_unknown_file_gets_the_list_of_formats(content, tmp_path):
    (tmp_path / "d").write_bytes(content)
    for path in (tmp_path / "d", tmp_path):
        with pytest.raises(EprflowError, match="LAMMPS text dump, a GSD file, or NPZ or Zarr"):
            read_trajectory(path)


@pytest.mark.parametrize(
    "content, cause",
    [(b"\x89HDF\r\n\x1a\n", "not a readable HDF5 file"), (b"ATOM 1 CA ALA 0 0 0\n", "7 columns without a header")],
    ids=["hdf5", "pdb"],
)
def test_a_file_of_a_known_kind_gets_its_cause(content, cause, tmp_path):
    (tmp_path / "d").write_bytes(content)
    with pytest.raises(EprflowError, match=cause):
        read_trajectory(tmp_path / "d")


@pytest.mark.parametrize("huge", ["x", "time"])
def test_an_npz_that_declares_too_much_is_refused_unread(huge, tmp_path):
    shapes = {"x": (2, 6, 2), "theta": (2, 6), "time": (2,)}
    shapes |= {"x": (10**10, 6, 2), "theta": (10**10, 6)} if huge == "x" else {"time": (10**11,)}
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        for name, shape in shapes.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with pytest.raises(EprflowError, match="declare .* GB, past the limit max_gb"):
        read_trajectory(tmp_path / "a.npz")


def test_what_unpacks_to_too_much_is_refused(tmp_path):
    np.savez_compressed(tmp_path / "a.npz", x=np.zeros((1000, 500, 2)), theta=np.zeros((1000, 500)))
    (tmp_path / "a.gz").write_bytes(gzip.compress(dump(0).encode() + (b" " * 9999 + b"\n") * 500))
    group = zarr.open_group(tmp_path / "a.zarr", mode="w")
    for name, shape in (("x", (10**6, 500, 2)), ("theta", (10**6, 500))):
        group.create_array(name, shape=shape, dtype=float)
    for name in ("a.npz", "a.gz", "a.zarr"):
        with pytest.raises(EprflowError, match="past the limit max_gb = 0.001"):
            read_trajectory(tmp_path / name, max_gb=0.001)


def test_importing_touches_only_the_chunks_that_hold_frames(tmp_path, monkeypatch):
    """The cost once followed the number of chunks that an array of a million frames would have had."""
    rng, calls = np.random.default_rng(0), []
    np.savez(tmp_path / "a.npz", x=rng.random((3, 100_000, 2)), theta=rng.random((3, 100_000)), box=1.0)

    def counted(original):
        def call(store, key, *arguments, **options):
            calls.append(key)
            assert len(calls) < 300
            return original(store, key, *arguments, **options)

        return call

    for method in ("get", "set", "delete"):
        monkeypatch.setattr(zarr.storage.LocalStore, method, counted(getattr(zarr.storage.LocalStore, method)))
    assert read_trajectory(tmp_path / "a.npz", store=tmp_path / "t.zarr")["x"].shape == (1, 3, 100_000, 2)
    assert "x/c/0/2/0/0" in calls
