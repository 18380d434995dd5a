"""Other programs' trajectories. `formats` reads each file, `runs` puts their frames in order."""
