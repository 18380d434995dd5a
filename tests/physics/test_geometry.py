"""Boxes, neighbourhoods and unit vectors in any dimension, against brute force."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eprflow.estimates import Estimate, with_error
from eprflow.physics import neighbours
from eprflow.physics.geometry import Geometry, fractional, minimum_image, recentred, wrap
from eprflow.physics.variables import Direction

BOXES = [
    Geometry((9.0, 8.0)),
    Geometry((9.0, 8.0), tilt=(3.5,)),
    Geometry((9.0, 8.0, 7.0), walls=("y",)),
    Geometry((9.0, 8.0, 7.0), tilt=(-4.0, 2.0, 3.0)),
    Geometry((9.0, 8.0, 7.0), walls=("z",), tilt=(4.0, 0.0, 0.0)),
]
boxes, seeds = st.sampled_from(BOXES), st.integers(0, 1000)


def shortest_distances(x, box):
    """Return the distance of each pair, as the least over all nearby periodic images."""
    choices = [[0] if axis in box.walls else range(-2, 3) for axis in "xyz"[: x.shape[-1]]]
    shifts = np.array(list(itertools.product(*choices))) @ box.edges
    return np.linalg.norm(x[None, :, None] - x[:, None, None] + shifts, axis=-1).min(-1)


def scattered(box, seed, *shape):
    return np.random.default_rng(seed).random((*shape, len(box.box))) * box.box


@given(boxes, seeds, st.sampled_from([6, 40, 140]))
def test_neighbours_are_those_that_brute_force_finds(box, seed, n):
    x, reach = scattered(box, seed, 2, n), 2.5
    distances = np.array([shortest_distances(snapshot, box) for snapshot in x])
    snapshot, i, j = np.nonzero(np.triu(distances <= reach, 1))
    first, second, apart = neighbours.Within(reach).pairs(x, np.ones((2, n), bool), box.periods)
    assert set(zip(first, second, strict=True)) == set(zip(n * snapshot + i, n * snapshot + j, strict=True))
    np.testing.assert_allclose(np.linalg.norm(apart, axis=-1), distances.reshape(-1, n)[first, second % n])
    nearest = np.sort(distances[0])[:, 1]
    close = nearest < min(box.box) / 2
    np.testing.assert_allclose(neighbours.nearest_distances(x[0], box.periods)[close], nearest[close], atol=1e-4)


@given(boxes, seeds)
def test_wrapping_moves_a_particle_by_whole_edges_into_the_rectangle(box, seed):
    x = scattered(box, seed, 50)
    multiples = np.random.default_rng(seed).integers(-3, 4, x.shape) * [a not in box.walls for a in "xyz"[: x.shape[1]]]
    np.testing.assert_allclose(wrap(x + multiples @ box.edges, box.periods), x, atol=1e-5)
    np.testing.assert_allclose(fractional(multiples @ box.edges, box.periods), multiples, atol=1e-9)


def test_a_cluster_across_a_tilted_edge_is_recentred_whole():
    box, cluster = BOXES[3], 0.4 * np.random.default_rng(0).standard_normal((30, 3))
    centred = recentred(wrap(cluster, box.periods), box)
    np.testing.assert_allclose(centred - np.array(box.box) / 2, cluster - cluster.mean(0), atol=0.02)


def test_bonds_join_particles_at_any_distance_unless_one_is_absent():
    box, bonded = BOXES[1], neighbours.Bonded(np.array([[0, 2], [2, 3]]))
    x, present = scattered(box, 0, 2, 4), np.array([[True] * 4, [True, True, True, False]])
    first, second, apart = bonded.pairs(x, present, box.periods)
    assert (first.tolist(), second.tolist()) == ([0, 2, 4], [2, 3, 6])
    np.testing.assert_allclose(apart[2], minimum_image(x[1, 2] - x[1, 0], box.periods))
    assert [sorted(set(row) - {n}) for n, row in enumerate(bonded.table(4))] == [[2], [], [0, 3], [2]]


@given(seeds, st.sampled_from([2, 3]))
def test_the_tangents_of_a_unit_vector_complete_it_to_an_orthonormal_basis(seed, size):
    direction = Direction("g", 1.0)
    g = direction.onto(np.concatenate([np.random.default_rng(seed).standard_normal((9, size)), -np.eye(size)]))
    basis = np.concatenate([g[None], direction.directions(g)])
    np.testing.assert_allclose(np.einsum("ina,jna->nij", basis, basis) - np.eye(size), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.75213, 0.00412, "0.7521 ± 0.0041"),
        (14.43, 0.0996, "14.43 ± 0.10"),
        (-0.0002, 0.31, "0.00 ± 0.31"),
        (1234.5, 130.0, "1234 ± 130"),
        (3.21e-7, 1.1e-8, "(3.21 ± 0.11)e-7"),
        (2.0, 1e-17, "2.00000 ± 0.00000"),
    ],
)
def test_a_value_and_its_error_end_on_the_same_decimal_place(value, error, text):
    assert with_error(Estimate(value, error)) == text


@pytest.mark.parametrize("tilt", [(-5.0, 5.0, 4.0), (17.0, 0.0, -12.0)])
def test_the_nearest_particles_are_found_however_far_the_box_leans(tilt):
    periods = Geometry((10.0, 10.0, 10.0), tilt=tilt).periods
    x = 10 * np.random.default_rng(0).random((400, 3))
    distances = np.sort(np.linalg.norm(minimum_image(x - x[:, None], periods), axis=-1))
    np.testing.assert_allclose(neighbours.closest(x, periods, x, 12)[0], distances[:, :12], atol=1e-5)
