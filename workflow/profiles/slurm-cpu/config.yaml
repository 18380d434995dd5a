# As the profile slurm, but no job asks for a GPU.
executor: slurm
jobs: 100
retries: 2
latency-wait: 60
keep-going: true
# An option on the command line replaces the profile's whole entry, so this is said in two ways. Either is enough.
resources: {gpu: 0}
set-resources:
  simulate_case: {gpu: 0}
  train_model: {gpu: 0}
  evaluate_case: {gpu: 0}
  bound_case: {gpu: 0}
  flow_paths: {gpu: 0}
  score_model: {gpu: 0}
  movie_frames: {gpu: 0}
  _refit: {gpu: 0}
  _clips: {gpu: 0}
  _export_frames: {gpu: 0}
