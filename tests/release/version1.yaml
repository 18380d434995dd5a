# Laid over the config of format version 1: every kind of system, model and store, as small as each can be.
experiments:
  ring:
    simulation: {replicas: 8, held_out: 4, burn_in: 2, frames: 12}
    model: {width: 4, layers: 1}
    training: {steps: 20, batch: 16}
    evaluation: {snapshots: 16, exact_snapshots: 8}
    ground_truth: {x_cells: 32, g_cells: 16}
    maps: {grid: 4}
    flow: {paths: 2, frames: 3}
  trap:
    system: {n_particles: 8}
    sweep: {v0: [0.3]}
    simulation: {replicas: 2, held_out: 1, burn_in: 2, frames: 12}
    model: {layers: 2, channels: 4, width: 4}
    training: {steps: 20, optimizer: adam, learning_rate: 2.0e-2}
    baseline:
      model: {width: 4, layers: 1, heads: 2, separate: true}
      training: {steps: 10, optimizer: adam, learning_rate: 2.0e-2}
    evaluation: {snapshots: 4, exact_snapshots: 2}
    maps: {grid: 4, rotations: 2}
  mips:
    system: {n_particles: 24}
    simulation: {replicas: 2, held_out: 1, burn_in: 200, frames: 6, interval: 20}
    transfer: {n_particles: [], phi: [], phi_at: [], retrain_phi: []}
    model: {layers: 1, channels: 4, width: 4}
    training: {steps: 20, optimizer: adam, learning_rate: 2.0e-2}
    baseline: null
    evaluation: {resolutions: [0.01, 0.1], snapshots: 4}
    maps: {grid: 4}
    movie: {frames: 2}
  beads:
    system: {kind: custom, drift: bead_chain.py, n_particles: 2, diffusion: [10, 1]}
    simulation: {replicas: 4, held_out: 2, burn_in: 1, frames: 8}
    model: {kind: mlp, width: 4, layers: 1}
    training: {steps: 20, optimizer: adam}
    evaluation: {snapshots: 4, exact_snapshots: 4}
  abp:
    data: {path: swimmers.dump, dt: 0.01}
    system: {kind: abp, radius: 0.5, rotational_diffusion: 0.3}
    model: {kind: local_transformer, width: 4, layers: 1, heads: 2, neighbours: 4}
    training: {steps: 10, batch: 1, optimizer: adam, learning_rate: 2.0e-2}
    evaluation: {snapshots: 2, exact_snapshots: 2}
