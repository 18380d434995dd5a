# snakemake --cores 2 all export --configfile examples/abp.yaml
experiments:
  ring: {enabled: false}
  trap: {enabled: false}
  mips: {enabled: false}
  abp:
    data: {path: abp.lammpstrj, dt: 1.0e-4}
    system: {kind: abp, radius: 0.5, rotational_diffusion: 0.3}
    training: {resolution: [0.05, 0.15], learning_rate: 5.0e-3, steps: 1000, batch: 1, patch: 1512}
    evaluation: {resolutions: [0.05, 0.15]}
