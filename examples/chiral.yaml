# snakemake --cores 2 --configfile examples/chiral.yaml
# Swimmers that turn to the left, in a round arena with a pillar. They slide along both.
experiments:
  ring: {enabled: false}
  trap: {enabled: false}
  mips: {enabled: false}
  chiral:
    system:
      kind: abp
      n_particles: 48
      phi: 0.3
      walls: circle
      obstacles: [[13.27, 13.27, 4]]
      v0: 1
      chirality: 0.3
      rotational_diffusion: 0.1
      eps: 0.1
      k: 5
    simulation: {dt: 0.02, replicas: 32, held_out: 8, burn_in: 80, frames: 250, interval: 1}
    training: {learning_rate: 4.0e-3, steps: 1500, batch: 8, balance_snapshots: 3000}
    evaluation: {snapshots: 2000, exact_snapshots: 16}
    maps: {grid: 48}
