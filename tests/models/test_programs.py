"""Sharing compiled programs between jobs. Each call of `compiled` here stands for a new job."""

import dataclasses

import jax
import numpy as np
import pytest
from systems import TRAP

from eprflow import runtime
from eprflow.models import native, programs
from eprflow.models.product import product
from eprflow.physics.systems import system_from

X = np.arange(9, dtype=np.float32).reshape(3, 3)
SYSTEM = system_from(TRAP)
traced = []


def scaled_square(system, x, after=None):
    traced.append(x.shape)
    result = system.v0 * product(x, x)
    return after(result) if after else result


def in_a_new_job(*arguments):
    """Return the result, and whether the function had to be traced."""
    traced.clear()
    return np.asarray(programs.compiled(scaled_square)(*arguments)), bool(traced)


@pytest.fixture(autouse=True)
def shared_folder(tmp_path, monkeypatch):
    monkeypatch.setenv(runtime.PROGRAMS, str(tmp_path))


def test_a_program_is_traced_once_for_each_physics_and_shape():
    faster = dataclasses.replace(SYSTEM, v0=7.0)
    for is_first in (True, False):
        for system, x in [(SYSTEM, X), (faster, X), (SYSTEM, X[:2, :2])]:
            result, was_traced = in_a_new_job(dataclasses.replace(system), x + is_first)
            np.testing.assert_allclose(result, system.v0 * (x + is_first) @ (x + is_first), 1e-6)
            assert was_traced == is_first


def test_an_edit_of_the_source_or_a_damaged_file_means_tracing_again(tmp_path, monkeypatch):
    expected, _ = in_a_new_job(SYSTEM, X)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:100])
    result, was_traced = in_a_new_job(SYSTEM, X)
    assert was_traced and np.array_equal(result, expected) and not in_a_new_job(SYSTEM, X)[1]

    (tmp_path / "edited").mkdir()
    (tmp_path / "edited/runtime.py").write_text("another source")
    monkeypatch.setattr(runtime, "__file__", str(tmp_path / "edited/runtime.py"))
    monkeypatch.setattr(programs, "_circumstances", programs._circumstances.__wrapped__)
    assert in_a_new_job(SYSTEM, X)[1]


def test_a_program_stays_whole_when_jaxs_own_cache_knows_the_same_code():
    """JAX's cache returns programs that run, but that lose their machine code if they are stored again."""
    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        for gamma in (1.0, 2.0, 2.0):  # the code does not depend on it
            result, _ = in_a_new_job(dataclasses.replace(SYSTEM, gamma=gamma), X)
            np.testing.assert_allclose(result, SYSTEM.v0 * X @ X, 1e-6)
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


def test_options_that_xla_does_not_know_are_not_used(monkeypatch):
    assert native._for_quick_compiling.__wrapped__() == native.QUICK_OPTIONS
    monkeypatch.setattr(native, "QUICK_OPTIONS", {"xla_no_such_option": True})
    assert native._for_quick_compiling.__wrapped__() == native.CPU_OPTIONS


def doubled(values):
    return 2 * values


def test_a_program_with_the_users_own_code_is_never_shared(tmp_path):
    result, _ = in_a_new_job(SYSTEM, X, doubled)
    np.testing.assert_allclose(result, 2 * SYSTEM.v0 * X @ X, 1e-6)
    assert not list(tmp_path.iterdir())
