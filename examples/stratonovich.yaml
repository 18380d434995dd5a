# snakemake --cores 2 --configfile examples/stratonovich.yaml
# The ring's velocity, learned from pairs of consecutive frames without the drift.
experiments:
  trap: {enabled: false}
  mips: {enabled: false}
  ring:
    simulation: {dt: 0.01, replicas: 2560, held_out: 512, frames: 4000, interval: 0.1}
    training: {loss: stratonovich, lambda2: 0, steps: 1500, batch: 4096}
