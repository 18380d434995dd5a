"""Other programs' trajectories. `formats` reads each file, `runs` orders their frames, and `importing` stores them."""
