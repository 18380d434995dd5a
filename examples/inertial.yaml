# snakemake --cores 2 --configfile examples/inertial.yaml
# Swimmers that move ballistically for about a diameter before friction stops them.
experiments:
  ring: {enabled: false}
  trap: {enabled: false}
  mips: {enabled: false}
  inertial:
    system: {kind: aoup, n_particles: 48, phi: 0.3, mass: 2, v0: 0.7, gamma: 0.2, eps: 0.1, k: 5}
    simulation: {dt: 0.04, replicas: 48, held_out: 12, burn_in: 60, frames: 300, interval: 1}
    training: {learning_rate: 4.0e-3, steps: 1500, batch: 8, balance_snapshots: 3000}
    evaluation: {snapshots: 2000, exact_snapshots: 16}
    maps: {grid: 32}
    movie: {frames: 36, interval: 0.4}
