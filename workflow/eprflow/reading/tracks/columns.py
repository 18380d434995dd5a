"""The usual names of the columns in a table of tracks, and finding columns by name or by number."""

import re
from collections.abc import Sequence

from eprflow.errors import EprflowError
from eprflow.reading.tabular.text import plain_name

# Plain names are compared, and the first that is there wins. {} stands for the axis. TRex's X and Y are the head.
POSITIONS = "{}wcentroid {}pcentroid {} position{} pos{} {}pos {}position {}body centroid{} {}centroid center{}"
POSITIONS += " {}center centre{} {}centre {}coord {}coordinate coord{} location{} locationcenter{} {}m {}u r{}"
POSITIONS += " areashapecenter{} {}px {}pix {}pixel {}pixels {}um com{} {}com"
CORNERS = "{}min {}1", "{}max {}2"  # of the box that a detector draws round a particle
IMAGE_AXES = "centroid{} centroidweighted{} weightedcentroid{}"  # scikit-image numbers them as ([z,] y, x), from 0
IDS = "trackid particle particleid track trackn trackno tracknumber trackindex trajectory trajectoryid id cellid"
IDS += " animal animalid individual identity fish agent objectid tid tracknr trajid traj particleindex beadid fishid"
IDS += " individualid agentid trackobjectslabel label"
ID_GROUPS = "cid"  # MTrackJ numbers the tracks within each cluster
FRAMES = "frame imagenumber framenumber frameid frameindex frameno slice slicen timestep step"
FRAMES += " frameidx framenr framenum frames timepoint timeindex metadataframe"
TIMES = "time positiont t timestamp times seconds sec elapsed elapsedtime datetime recordingtime trialtime"
ANGLES = "tbody theta angle orientation heading phi"
DIRECTIONS, QUATERNIONS = "g{} mu{} n{} orientation{} heading{}", "q{} quat{} orientation{}"
RECORDED = {"velocity": "v{} velocity{} p{}", "force": "f{} force{}", "torque": "tq{} torque{}"}
PLANAR_TORQUES, TYPES = "torque tqz", "type species"
# A true value in the former, or a false one in the latter, says that the tracker did not see the particle.
UNSEEN = "missing ismissing lost islost interpolated isinterpolated interp filled gapfilled imputed extrapolated ignore"
UNSEEN += " dummy"  # btrack's word
SEEN = "visible isvisible visibility valid isvalid detected isdetected found tracked observed"
MOST_LISTED = 400  # characters


class Columns:
    """Finds the numbers of columns by their names."""

    def __init__(self, names: Sequence[str], where: str = "") -> None:
        self.names, self.where = list(names), where
        self.by_plain_name = {plain_name(name): number for number, name in reversed(list(enumerate(names)))}
        for name in list(self.by_plain_name):  # CellProfiler appends the distance that it searched
            if re.fullmatch(r"trackobjectslabel\d+", name):
                self.by_plain_name.setdefault("trackobjectslabel", self.by_plain_name[name])

    def _find(self, name: str) -> int | None:
        """Return the column of this name, or else that of this number, counted from 1."""
        if name in self.names:
            return self.names.index(name)
        if name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        return self.by_plain_name.get(plain_name(name)) if plain_name(name) else None

    def has(self, names: Sequence[str]) -> bool:
        return all(self._find(name) is not None for name in names)

    def named(self, entries: Sequence[str], what: str) -> list[int]:
        """Return the columns that a setting names. An entry may itself list several, with commas or blanks."""
        names: list[str] = []
        for entry in entries:
            parts = [part.strip() for part in entry.split(",")] if "," in entry else entry.split()
            names += parts if entry not in self.names and self.has(parts) else [entry]
        if not self.has(names):
            raise self.missing(what, ", ".join(entries))
        return [column for name in names if (column := self._find(name)) is not None]

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    @property
    def listed(self) -> str:
        """The columns, for messages."""
        if not any(self.names):
            return f"{len(self.names)} columns without a header"
        names = "".join(letter if letter.isprintable() else "?" for letter in ", ".join(filter(None, self.names)))
        return f"the columns {names[:MOST_LISTED]}"

    def missing(self, what: str, expected: str) -> EprflowError:
        return EprflowError(f"{self.where}: the {what} are missing: expected {expected}, but found {self.listed}")

    def every(self, usual: str) -> list[int]:
        """Return the columns that have any of the usual names."""
        return [self.by_plain_name[name] for name in usual.split() if name in self.by_plain_name]

    def one(self, usual: str) -> list[int]:
        """Return the column with the first of the usual names that is there, or no column."""
        return self.every(usual)[:1]

    def vector(self, usual: str, axes: str = "xy") -> list[int]:
        """Return the columns of the first usual form that is there for all these axes, or no columns."""
        choices = ([self.by_plain_name.get(form.format(axis), -1) for axis in axes] for form in usual.split())
        return next((columns for columns in choices if -1 not in columns), [])

    @property
    def positions(self) -> list[int]:
        """The columns x, y and any z under their usual names, or no columns."""
        if plane := self.vector(POSITIONS):
            return plane + self.vector(POSITIONS, "z")
        return self.vector(IMAGE_AXES, "210") or self.vector(IMAGE_AXES, "10")

    @property
    def lone_x(self) -> list[int]:
        """The column x, if the table has a clock but no y."""
        is_line = self.one(f"{FRAMES} {TIMES}") and not self.vector(POSITIONS, "y")
        return self.vector(POSITIONS, "x") if is_line else []

    def repeats_of(self, column: int) -> list[int]:
        """Return the columns that have this one's name, also with the suffix .1 or .2 that pandas gives to repeats."""
        stems = [plain_name(re.sub(r"\.\d+$", "", name)) for name in self.names]
        return [number for number, stem in enumerate(stems) if stem == stems[column]]

    def numbered(self, axes: str = "xy") -> dict[str, list[int]]:
        """Return each particle's position columns, if they are named like fish1_x, fish1_y, fish2_x and fish2_y."""
        matches = [match for name in self.by_plain_name if (match := re.fullmatch(r"([a-z]+)(\d+)x", name))]
        if len(matches) < 2 or len({match[1] for match in matches}) > 1 or self.positions or self.one(IDS):
            return {}
        return {match[2]: columns for match in matches if (columns := self.vector(match[0][:-1] + "{}", axes))}

    def wide(self, axes: str = "xy") -> dict[str, list[int]]:
        """Return each particle's position columns, if they stand side by side, as x1, y1, x2, y2 or x, y, x, y."""
        if not self.positions:
            labels = [match[1] for name in self.by_plain_name if (match := re.fullmatch(r"x(\d+)", name))]
            return {label: columns for label in labels if (columns := self.vector("{}" + label, axes))}
        repeats = [*map(self.repeats_of, self.positions[: len(axes)])]
        is_one_name = len({self.names[column] for column in repeats[0]}) == 1  # unlike x [px] beside x [µm]
        is_numbered = all(re.search(r"\.\d+$", self.names[column]) for column in repeats[0][1:])
        counts = {len(columns) for columns in repeats}
        if (
            len(repeats) < len(axes)
            or len(counts) > 1
            or counts == {1}
            or not (is_one_name or is_numbered)
            or self.one(IDS)
        ):
            return {}
        return {str(number): list(columns) for number, columns in enumerate(zip(*repeats, strict=True), 1)}
