"""The basis, fitted to a made-up recording without any file in between."""

from eprflow.basis.assessing import fit_basis
from eprflow.config import stages


def fitted(recording, threads=1, common_motion="auto", **attributes):
    """`attributes` describe the recording further, such as the `angles` of a series."""
    trajectory = recording.trajectory().assign_attrs(attributes)
    return fit_basis(trajectory, stages.Model(kind="basis", common_motion=common_motion), threads)


def fitted_rows(recording, **options):
    return fitted(recording, **options).rows
