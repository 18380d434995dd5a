# Snakemake applies this to every run.

# Stores appear only when whole and jobs resume from checkpoints, so an interrupted job is simply run again.
rerun-incomplete: true
# The priorities already say what to start; solving an integer program for it would leave cores idle.
scheduler: greedy
# The quiet console. Snakemake's own account is in .snakemake/log, and --verbose shows it.
logger: [eprflow]
