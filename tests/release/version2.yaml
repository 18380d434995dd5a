# Laid over the config of format version 2: what that version added, and the paper's systems as it then ran them.
experiments:
  ring:
    simulation: {replicas: 8, held_out: 4, burn_in: 2, frames: 12}
    model: {width: 4, layers: 1}
    training: {steps: 20, batch: 16}
    evaluation: {snapshots: 16, exact_snapshots: 8}
  trap:
    system: {n_particles: 8}
    sweep: {v0: [0.3]}
    simulation: {replicas: 2, held_out: 1, burn_in: 2, frames: 12}
    model: &network {layers: 2, channels: 4, width: 4}
    training: {steps: 20, optimizer: adam, learning_rate: 2.0e-2, balance_snapshots: 8}
    baseline: null
    evaluation: &few {snapshots: 4, exact_snapshots: 2}
    maps: {grid: 4, rotations: 2}
  mips:
    system: {n_particles: 24}
    simulation: {replicas: 2, held_out: 1, burn_in: 200, frames: 6, interval: 20}
    transfer: {n_particles: [], phi: [], phi_at: [], retrain_phi: [], crystal: null}
    model: {layers: 1, channels: 4, width: 4, soft_modes: 4}
    training: &briefly {steps: 20, optimizer: adam, learning_rate: 2.0e-2}
    baseline: null
    evaluation: {resolutions: [0.01, 0.1], snapshots: 4}
    maps: {grid: 4}
  mixture:
    system:
      kind: abp
      n_particles: 8
      phi: 0.15
      walls: circle
      obstacles: [[8, 8, 1]]
      chirality: 0.3
      rotational_diffusion: 0.1
      eps: 0.1
      alignment: {rate: 0.1}
      species: {active: {v0: 1}, passive: {v0: 0, radius: 1.3}}
    simulation: &short {replicas: 2, held_out: 1, burn_in: 1, frames: 6}
    model: *network
    training: *briefly
    evaluation: *few
    maps: {grid: 4}
  inertial:
    system: {kind: aoup, n_particles: 8, phi: 0.3, mass: 2, v0: 0.7, gamma: 0.2, eps: 0.1}
    simulation: *short
    model: *network
    training: *briefly
    evaluation: *few
  flock:
    system: {kind: flock, n_particles: 8, phi: 0.1, v0: 2, gamma: 0.1, coupling: 0.3, sharpness: 4}
    simulation: *short
    model: *network
    training: *briefly
    evaluation: *few
  abp:
    data: {path: swimmers.dump, dt: 0.01}
    system: {kind: abp, radius: 0.5, rotational_diffusion: 0.3, eps: 0.01, evidence: increments}
    model: *network
    training: {steps: 10, batch: 1, optimizer: adam, learning_rate: 2.0e-2}
    evaluation: {snapshots: 2, exact_snapshots: 2}
