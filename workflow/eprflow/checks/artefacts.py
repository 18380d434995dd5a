"""Checks of what can break detailed balance in a recording, although the system itself is in equilibrium.

The basis measures the rows. Each EPR is in k_B per particle and unit time, and each check needs a detected bound.
"""

from eprflow.checks.base import MINOR, check, is_detected
from eprflow.config.stages import Checks
from eprflow.estimates import IRREVERSIBLE, Rows, with_error

LEAST_OPEN_TO_SWAPS = 0.05  # the share of the bound that must rest on the particles' identities, for swaps to matter


def exceeds_the_usual_share(rows: Rows) -> bool:
    """Return whether the particles' mean step gives clearly more of the bound than the 1/N of independent ones."""
    usual_share = 1 / rows["particles_in_a_frame"].value
    return rows["epr_common_motion"].value > (usual_share + MINOR) * rows["epr_bound"].value


@check(
    "the bound rests on common motion",
    "warn",
    meaning="All particles move together, as they would on a stage that drifts or shakes, and the bound counts that.",
    remedy="if the cause is the stage or a flow, set `model.common_motion` to subtract",
)
def common_motion(rows: Rows, limits: Checks) -> str | None:
    """Compare the EPR of the particles' mean step with the share 1/N of the bound that independent ones would give."""
    if "epr_common_motion" not in rows or not is_detected(rows) or "common_motion_subtracted" in rows:
        return None
    if rows["p_common_motion"].value >= IRREVERSIBLE or not exceeds_the_usual_share(rows):
        return None
    return f"the particles' mean step alone gives an EPR of {with_error(rows['epr_common_motion'])} per particle"


@check(
    "the bound rests on a trend",
    "warn",
    meaning="The signal drifts, spreads or fades. That gives time a direction, but is no nonequilibrium steady state.",
    remedy="remove the trend, or raise `data.skip`; if a channel is an angle that winds, name it in `data.angles`",
)
def trend(rows: Rows, limits: Checks) -> str | None:
    """Compare the bound with the EPR of the net change from start to end, which vanishes in a steady state."""
    if "epr_trend" not in rows or not is_detected(rows) or rows["epr_trend"].value <= MINOR * rows["epr_bound"].value:
        return None
    return f"the net change from the first frame to the last alone gives an EPR of {rows['epr_trend'].value:.2g}"


@check(
    "the tracker may have swapped particles",
    "warn",
    meaning="Particles come so close that links between frames are in doubt, and wrong links can pass for currents.",
    remedy="record frames closer together, or a more dilute sample; or state the box, if the ids are certain",
)
def swapped_links(rows: Rows, limits: Checks) -> str | None:
    """Compare the part of the bound that rests on the particles' identities with 1 k_B for each doubtful link."""
    if "doubtful_links" not in rows or not is_detected(rows):
        return None
    doubtful, at_stake = rows["doubtful_links"].value, rows["epr_bound_open_to_swaps"].value
    if at_stake <= LEAST_OPEN_TO_SWAPS * rows["epr_bound"].value:
        return None
    if doubtful / rows["frame_interval"].value <= MINOR * at_stake:
        return None
    return f"{doubtful:.1%} of the links between frames could as well belong to a neighbour"


@check(
    "smooth motion",
    "warn",
    meaning="Steps keep their direction, as with inertia, swimming or a filter. A filter can itself be irreversible.",
    remedy="give unfiltered data; for swimmers, record frames closer together, or state `system.eps`",
)
def smooth_motion(rows: Rows, limits: Checks) -> str | None:
    """Report noise in the steps that lasts for more than two frames, which the steps of a diffusion do not have."""
    if "smooth_motion" not in rows or not is_detected(rows):
        return None
    if "memory_unresolved" in rows:
        return "the steps stay correlated beyond the longest lag that was tried, so the bound depends on the frame rate"
    return "consecutive steps are correlated"


OTHER_CAUSES = (common_motion, trend, swapped_links)  # each could account for the whole bound
CHECKS = (*OTHER_CAUSES, smooth_motion)
