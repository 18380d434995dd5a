"""From a file and what its owner states to a whole experiment: the commands `inspect` and `analyse`."""
