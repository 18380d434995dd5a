from eprflow.estimators.recorded import Recorded
from eprflow.physics.systems.base import System


class Velocities(Recorded):
    """Of a velocity's drift only the friction is irreversible, so that and the temperature replace the force law."""

    name = "velocities"

    def concerns(self, system: System) -> bool:
        """Friction and temperature show only in how velocities change, so increments test them."""
        return False
