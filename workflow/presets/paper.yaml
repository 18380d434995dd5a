# The paper's sizes, networks and hyperparameters, and its whole N × φ grid. It needs days of GPU time.
experiments:
  ring:
    # 1e6 independent samples to train on, moved on by 250 steps after every epoch.
    simulation:
      {dt: 1.0e-3, integrator: euler-maruyama, replicas: 2000000, held_out: 1000000, burn_in: 100, frames: 1}
    model: {kind: mlp, width: 256, layers: 4, odd: false, separate: true}
    training:
      lambda1: 1
      lambda2: 1
      optimizer: adam
      learning_rate: 1.0e-6
      steps: 200000
      warmup: 0
      batch: 4096
      resample_every: 245
      resample_steps: 250
  trap:
    # 1e7 training snapshots, from 1e4 replicas at intervals of 1/γ instead of one from each of 1e7.
    simulation:
      {dt: 1.0e-3, integrator: euler-maruyama, replicas: 10100, held_out: 100, burn_in: 200, frames: 1000, interval: 10}
    model: {kind: particle_transformer, width: 256, layers: 4, heads: 4, embedding_layers: 2, separate: true}
    training:
      per_case: true
      lambda1: 1
      lambda2: 1
      optimizer: radam
      learning_rate: 1.0e-4
      steps: 250000
      warmup: 0.04
      batch: 64
      smoothing: 0
    evaluation: {snapshots: 100000, exact_snapshots: 1000}
  mips:
    # Twelve replicas to train on, and two more held out.
    simulation:
      {ageing_dt: null, integrator: euler-maruyama, replicas: 14, held_out: 2, burn_in: 10000, frames: 10000, interval: 20}
    transfer:
      phi_at: [4096, 8192, 16384, 32768]
      crystal: null
      refit_replicas: 0
    model: {kind: local_transformer, width: 256, layers: 4, heads: 4, embedding_layers: 2, neighbours: 64}
    training:
      loss: denoising
      noise: 0.01
      resolution: [0.01]
      optimizer: radam
      learning_rate: 1.0e-6
      steps: 500000
      warmup: 0.02
      batch: 1
      patch: 1024
    baseline: null
    evaluation: {resolutions: [0.01], chunk: 1024}
    shown: {resolutions: [0.01], transfer_resolution: 0.01}

limits: {memory_gb: 64, disk_gb: 200}
