# snakemake --cores 2 --configfile examples/flock.yaml
# Particles that match velocities on contact, after arXiv:2411.14317. Groups form, travel and break up.
experiments:
  ring: {enabled: false}
  trap: {enabled: false}
  mips: {enabled: false}
  flock:
    system: {kind: flock, n_particles: 64, phi: 0.1, v0: 2, gamma: 0.1, coupling: 0.3, sharpness: 4}
    simulation: {dt: 0.05, replicas: 64, held_out: 16, burn_in: 150, frames: 400, interval: 1}
    model: {layers: 2, cutoff: 6} # a pair stays correlated long after it has parted
    training: {learning_rate: 4.0e-3, steps: 1200, batch: 8}
    evaluation: {snapshots: 6400, exact_snapshots: 64}
    maps: {grid: 32}
    movie: {frames: 60, interval: 0.4}
