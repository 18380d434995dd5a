"""Ways to estimate the product of a field with the true current velocity, without knowing that."""

# Each kind, as `system.evidence` and as a sentence name it.
WORDS = {
    "force_law": "the force law",
    "recorded": "recorded forces",
    "velocities": "velocities",
    "increments": "increments between frames",
    "free_rotation": "free rotation",
}
