# snakemake --profile workflow/profiles/slurm --default-resources slurm_partition=NAME slurm_account=NAME
# Each rule brings its own threads, memory, runtime and GPUs. A retry asks for more, and resumes from a checkpoint.
executor: slurm
jobs: 100
retries: 2
latency-wait: 60
keep-going: true
