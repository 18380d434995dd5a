# snakemake --cores 2 --configfile examples/spheres.yaml
# The paper's trap in three dimensions: 64 active Ornstein-Uhlenbeck spheres.
experiments:
  ring: {enabled: false}
  trap: {enabled: false}
  mips: {enabled: false}
  spheres:
    system: {kind: aoup, dimension: 3, n_particles: 64, v0: 0.3, gamma: 0.1, eps: 0.1, k: 2.5, trap_stiffness: 0.05}
    simulation: {dt: 0.01, replicas: 32, held_out: 8, burn_in: 100, frames: 500, interval: 2}
    training: {learning_rate: 4.0e-3, steps: 1500, batch: 8, balance_snapshots: 3000}
    evaluation: {snapshots: 4000, exact_snapshots: 16}
    maps: {grid: 64}
    flow: {paths: 4, frames: 21, interval: 0.5}
