# snakemake --cores 2 --configfile examples/polymer.yaml
# Active polymers: six chains of eight active Brownian beads, which springs join.
experiments:
  ring: {enabled: false}
  trap: {enabled: false}
  mips: {enabled: false}
  polymer:
    system:
      kind: abp
      n_particles: 48
      phi: 0.15
      v0: 0.5
      rotational_diffusion: 0.2
      eps: 0.1
      k: 3
      chains: {length: 8, stiffness: 3, rest_length: 2}
    simulation: {dt: 0.02, replicas: 32, held_out: 8, burn_in: 100, frames: 250, interval: 1}
    training: {learning_rate: 4.0e-3, steps: 1500, batch: 8, balance_snapshots: 3000}
    evaluation: {snapshots: 2000, exact_snapshots: 16}
    maps: {grid: 32}
    movie: {frames: 36, interval: 1}
