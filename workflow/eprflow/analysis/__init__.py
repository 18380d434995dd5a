"""EPR fields, their checks, maps, and the dynamics that a learned field defines."""
