# snakemake --cores 2 summary --configfile examples/crystal.yaml
# A model trained on the active crystal, whose gain is known exactly. It needs the soft modes.
experiments:
  ring: {enabled: false}
  trap: {enabled: false}
  mips: {enabled: false}
  solid:
    system: {kind: aoup, v0: 0.025, gamma: 1.0e-4, k: 1, crystal: {columns: 30, rows: 34, spacing: 1.9}}
    simulation: {dt: 0.1, replicas: 400, held_out: 80, burn_in: 500, frames: 1}
    model: {layers: 1, soft_modes: 32}
    training: {resolution: [0.01, 0.1], learning_rate: 5.0e-3, steps: 2000, batch: 1}
    evaluation: {resolutions: [0.01, 0.03, 0.1], snapshots: 80, exact_snapshots: 1}
