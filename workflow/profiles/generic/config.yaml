# For other schedulers. This command is for PBS; edit it, or override it with --cluster-generic-submit-cmd.
# It must print the job's id. Without a status command Snakemake cannot see a job that the scheduler has killed,
# so give --cluster-generic-status-cmd too if you rely on retries after time limits.
executor: cluster-generic
cluster-generic-submit-cmd: >-
  qsub -V -N eprflow.{rule}
  -l select=1:ncpus={threads}:mem={resources.mem_mb}mb:ngpus={resources.gpu}
  -l walltime=$(({resources.runtime} * 60))
jobs: 100
retries: 2
latency-wait: 60
keep-going: true
