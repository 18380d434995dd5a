# Every stage and figure on small systems, to check an installation. The results are not converged.
experiments:
  ring:
    simulation: {replicas: 512, held_out: 256, burn_in: 100, frames: 200}
    model: {width: 32, layers: 2}
    training: {steps: 400, batch: 256}
    evaluation: {snapshots: 51200, exact_snapshots: 2048}
    ground_truth: {x_cells: 200, g_cells: 80}
    flow: {paths: 16, frames: 200}
  trap:
    sweep: {v0: [0, 0.3]}
    simulation: {replicas: 8, held_out: 4, burn_in: 50, frames: 100}
    model: {layers: 1, channels: 8, width: 16}
    training: {steps: 150, learning_rate: 1.0e-2, optimizer: adam, balance_snapshots: 400}
    baseline:
      model: {width: 16, layers: 1, heads: 2}
      training: {steps: 30, optimizer: adam}
    evaluation: {snapshots: 400, exact_snapshots: 16}
    flow: {paths: 2, frames: 6}
    viewer: {frames: 16}
  mips:
    system: {n_particles: 512}
    simulation: {replicas: 2, held_out: 1, burn_in: 10000, frames: 24, interval: 100}
    transfer:
      n_particles: [1024]
      phi: [0.25]
      phi_at: [512]
      simulation: {replicas: 1, frames: 4}
      crystal: {columns: 16, rows: 32}
      crystal_replicas: 12
      retrain_phi: [0.25]
      retrain_frames: 12
    model: {layers: 1, channels: 8, width: 16, soft_modes: 16}
    training: {steps: 200, learning_rate: 1.0e-2, optimizer: adam}
    evaluation: {resolutions: [0.01, 0.1], snapshots: 24}
    movie: {frames: 8}
    viewer: {frames: 4}

optimise_code: false # these networks take longer to compile than to run
comparison: {seconds: 2, seeds: 1}
figures: {dpi: 100}
