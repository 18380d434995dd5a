# snakemake --cores 2 --configfile examples/bead_chain.yaml
# Bead-spring chains whose temperature falls linearly from 10 at one end to 1 at the other.
experiments:
  ring: {enabled: false}
  trap: {enabled: false}
  mips: {enabled: false}
  two_beads: &chain
    system: {kind: custom, drift: examples/bead_chain.py, n_particles: 2, diffusion: [10, 1]}
    simulation: {dt: 0.005, replicas: 4096, held_out: 1024, burn_in: 20, frames: 1000, interval: 0.25}
    model: {kind: mlp, width: 16, layers: 1, odd: true}
    training: {lambda2: 1, learning_rate: 3.0e-3, steps: 2000, batch: 1024}
    evaluation: {snapshots: 512000, exact_snapshots: 16384}
    maps: {grid: 128}
  five_beads:
    <<: *chain
    system: {kind: custom, drift: examples/bead_chain.py, n_particles: 5, diffusion: [10, 7.75, 5.5, 3.25, 1]}
