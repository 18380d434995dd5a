"""Estimators: the ways in which data can stand in for the unknown current velocity v.

Each has one file, which says what stands in for v, what that assumes, and how the assumptions are measured. The
measurements become rows of the summary, and `eprflow.checks` judges those rows. Start at `base.py`.
"""

# Each estimator's name in `system.evidence`, and the words for it in a sentence.
WORDS = {
    "force_law": "the force law",
    "recorded": "recorded forces",
    "velocities": "velocities",
    "increments": "increments between frames",
    "free_rotation": "free rotation",
}
