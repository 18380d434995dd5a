# snakemake --cores 2 --configfile examples/mixture.yaml
# Small swimmers among larger passive discs.
experiments:
  ring: {enabled: false}
  trap: {enabled: false}
  mips: {enabled: false}
  mixture:
    system:
      kind: abp
      n_particles: 64
      phi: 0.45
      rotational_diffusion: 0.1
      eps: 0.1
      k: 5
      species:
        active: {share: 0.5, v0: 1}
        passive: {share: 0.5, v0: 0, radius: 1.3}
    simulation: {dt: 0.02, replicas: 24, held_out: 8, burn_in: 100, frames: 200, interval: 1}
    training: {learning_rate: 4.0e-3, steps: 1500, batch: 8, balance_snapshots: 3000}
    evaluation: {snapshots: 1600, exact_snapshots: 16}
    maps: {grid: 32}
