"""Checks of what can give time a direction in a recording, although the system itself has none."""

from eprflow.checks.base import check
from eprflow.config.stages import Checks
from eprflow.estimates import IRREVERSIBLE, Rows, is_irreversible, with_error

MINOR = 0.1  # a share of the bound that does not matter
LEAST_OPEN_TO_SWAPS = 0.05  # the share of the bound that must rest on who is who, for swaps to matter


def _is_found(rows: Rows, name: str) -> bool:
    """Whether the summary has this row, and a bound that it could explain."""
    return name in rows and is_irreversible(rows)


@check(
    "the bound rests on common motion",
    "warn",
    meaning="All particles move together, as they would on a stage that drifts or shakes, and the bound counts that.",
    remedy="if it is the stage or a flow, set `model.common_motion` to subtract",
)
def common_motion(rows: Rows, limits: Checks) -> str | None:
    """Even of N independent particles, the mean position carries a share 1/N of the EPR."""
    if not _is_found(rows, "epr_common_motion") or "common_motion_subtracted" in rows:
        return None
    common, usual_share = rows["epr_common_motion"], 1 / rows["particles_in_a_frame"].value
    if rows["p_common_motion"].value >= IRREVERSIBLE or common.value <= (usual_share + MINOR) * rows["epr_bound"].value:
        return None
    return f"the particles' mean step alone gives {with_error(common)} per particle"


@check(
    "the bound rests on a trend",
    "warn",
    meaning="The signal drifts, spreads or fades, which gives time a direction without any steady current.",
    remedy="remove the trend, or raise `data.skip`; if a channel is an angle that winds, name it in `data.angles`",
)
def trend(rows: Rows, limits: Checks) -> str | None:
    if not _is_found(rows, "epr_trend") or rows["epr_trend"].value <= MINOR * rows["epr_bound"].value:
        return None
    return f"the change from start to end alone gives {rows['epr_trend'].value:.2g}"


@check(
    "the tracker may have swapped particles",
    "warn",
    meaning="Particles come so close that links between frames are in doubt, and wrong links can pass for currents.",
    remedy="record frames closer together, or a more dilute sample; or state the box, if the ids are certain",
)
def swapped_links(rows: Rows, limits: Checks) -> str | None:
    """A link that is decided by the past is taken to give up to one k_B."""
    if not _is_found(rows, "doubtful_links"):
        return None
    doubtful, at_stake = rows["doubtful_links"].value, rows["epr_bound_open_to_swaps"].value
    if at_stake <= LEAST_OPEN_TO_SWAPS * rows["epr_bound"].value:
        return None
    if doubtful / rows["frame_interval"].value <= MINOR * at_stake:
        return None
    return f"{doubtful:.1%} of the links are in doubt"


@check(
    "smooth motion",
    "warn",
    meaning="Steps keep their direction, as with inertia, swimming or a filter. A filter can itself be irreversible.",
    remedy="give unfiltered data; for swimmers, record frames closer together, or state `system.eps`",
)
def smooth_motion(rows: Rows, limits: Checks) -> str | None:
    if not _is_found(rows, "smooth_motion"):
        return None
    if "memory_unresolved" in rows:
        return "the steps stay correlated for longer than can be followed, so the number depends on the frame rate"
    return "consecutive steps are correlated"


OTHER_CAUSES = (common_motion, trend, swapped_links)
CHECKS = (*OTHER_CAUSES, smooth_motion)
