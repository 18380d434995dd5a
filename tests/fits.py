"""The basis, fitted to a made-up recording without any file in between."""

from eprflow.basis.fitting import fit_basis
from eprflow.config import stages
from eprflow.estimates import IRREVERSIBLE, is_irreversible

ERRORS = 3


def fitted(recording, threads=1, common_motion="auto", **attributes):
    """`attributes` describe the recording further, such as the `angles` of a series."""
    trajectory = recording.trajectory().assign_attrs(attributes)
    return fit_basis(trajectory, stages.Model(kind="basis", common_motion=common_motion), threads)


def fitted_rows(recording, **options):
    return fitted(recording, **options).rows


def fitted_dataset(trajectory):
    return fit_basis(trajectory, stages.Model(kind="basis"))


def assert_is_bound(rows, truth, least_share):
    bound = rows["epr_bound"]
    assert is_irreversible(rows)
    assert least_share * truth < bound.value < truth + ERRORS * bound.stderr


def assert_is_zero(rows):
    assert rows["p_reversible"].value > IRREVERSIBLE
    assert rows["epr_bound"].value <= 2 * rows["epr_bound"].stderr
