# The default run: the paper's physics at its real sizes, with networks sized for a CPU.
# docs/configuration.md explains every key. Edit and rerun; only what depends on the edit is redone.
# Lengths are in particle radii, and the mobility is 1.

seed: 0

experiments:
  # Two swimmers on a ring, in their displacement (x, g). Small enough to solve on a grid.
  ring:
    enabled: true
    system: {kind: ring, v0: 0.25, gamma: 0.1, eps: 0.1, k: 2.5, length: 16}
    simulation:
      dt: 0.02
      integrator: leimkuhler-matthews # or euler-maruyama, the paper's
      replicas: 8192
      held_out: 4096 # replicas that training never sees
      burn_in: 200
      frames: 800
      interval: 1 # time between frames
    model: {kind: mlp, width: 32, layers: 3, odd: true}
    training:
      loss: score_matching # or denoising, or stratonovich
      lambda1: 1
      lambda2: 10 # the weight of the stationary Fokker-Planck residual
      optimizer: soap # or adam, or radam
      learning_rate: 8.0e-3
      steps: 4200
      batch: 1024
    evaluation: {snapshots: 1000000, exact_snapshots: 32768}
    maps: {grid: 256}
    flow: {paths: 64, frames: 800, interval: 0.5}

  # 64 swimmers in a harmonic trap. One model, conditioned on v0, serves the sweep.
  trap:
    enabled: true
    system: {kind: aoup, n_particles: 64, gamma: 0.1, eps: 0.1, k: 2.5, trap_stiffness: 0.05}
    sweep:
      v0: [0, 0.1, 0.2, 0.3, 0.4, 0.5]
      featured: 0.3 # the case for the attention and flow figures, and for the comparison
    simulation: {dt: 0.01, replicas: 32, held_out: 12, burn_in: 100, frames: 1500, interval: 1}
    model: {kind: force_aware, layers: 5, channels: 16, width: 32} # or particle_transformer, the paper's
    training:
      learning_rate: 1.2e-3
      steps: 13000
      batch: 8
      smoothing: 1.5e-4 # keeps a deep network stable
      balance_snapshots: 6000 # of each case, on which E[∇·v] = 0 is imposed
    baseline: # a small copy of the paper's transformer
      model: {kind: particle_transformer, width: 64, layers: 3, heads: 4}
      training: {learning_rate: 3.0e-3, steps: 1000, batch: 8}
    evaluation:
      snapshots: 18000 # with a cheap, unbiased divergence: for means and maps
      exact_snapshots: 240 # with the exact one: for pictures and histograms
    maps: {grid: 256, rotations: 24}
    flow: {paths: 8, frames: 21, interval: 0.5}

  # Motility-induced phase separation without thermal noise. One model serves every size and packing fraction.
  mips:
    enabled: true
    system: {kind: aoup, n_particles: 4096, phi: 0.5, v0: 0.025, gamma: 1.0e-4, eps: 0, k: 1}
    simulation: {dt: 0.1, ageing_dt: auto, replicas: 4, held_out: 2, burn_in: 60000, frames: 150, interval: 200}
    transfer:
      n_particles: [8192, 16384, 32768] # at the packing fraction above
      phi: [0.01, 0.1, 0.25, 0.75, 0.9]
      phi_at: [8192] # the sizes at which phi is swept
      simulation: {replicas: 2, burn_in: 10000, frames: 8, interval: 150}
      refit_replicas: 1 # further ones, on which the weights of the model's features are solved afresh
      snapshots: 16
      exact_snapshots: 1
      divergence: fast # in the pictures: within 5% of the exact one
      crystal: {columns: 30, rows: 34, spacing: 1.9} # a solid whose gain is known exactly
      retrain_phi: [0.1, 0.9] # for the target `retrain`
    model:
      kind: force_aware # or local_transformer, the paper's
      layers: 3
      channels: 16
      width: 32
      soft_modes: 32 # the degree of the filters that reach the solid's long waves
    training:
      resolution: [0.01, 0.3] # the range of blur σ_x that the model is conditioned on
      learning_rate: 8.0e-3
      steps: 1500
      batch: 1
      patch: 4096 # particles per training example
    baseline: # for the target `comparison`
      model: {kind: local_transformer, width: 32, layers: 2, heads: 2, neighbours: 16}
      training: {resolution: [0.1], learning_rate: 3.0e-3, batch: 1, patch: 256}
    evaluation: {resolutions: [0.01, 0.03, 0.1, 0.3], snapshots: 100, exact_snapshots: 2}
    maps: {grid: 256}
    shown:
      resolutions: [0.01, 0.1] # in the figure `mips`
      transfer_resolution: 0.1 # in the transfer and flow figures, and in the movie
      flow_at: 16384

# A case's verdict turns from pass to warn beyond these, and to fail if imported frames contradict a premise.
checks:
  drift: 0.05
  independent_samples: 10
  explained_share: 0.8
  stein: 0.1
  unfamiliar_share: 0.1
  premise: 0.1

figures: {sequential: viridis, diverging: RdBu_r, dpi: 200}

# Larger requests are refused before anything runs.
limits: {memory_gb: 16, disk_gb: 50}
