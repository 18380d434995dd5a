"""results/index.html: the answers, a viewer of the particles, the figures, tables and settings, in one file."""
