#!/usr/bin/env bash
# The quick preset through a real one-node Slurm on loopback, with a make-believe GPU. Needs root, and installs
# Debian's Slurm and munge if they are missing. All else lives in a temporary folder and stops with the script.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
[ "$(id -u)" = 0 ] || { echo "slurm.sh starts daemons, so it needs root; use a container" >&2; exit 1; }
if ! command -v slurmctld slurmd sbatch munged | grep -c . | grep -qx 4; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq slurmctld slurmd slurm-client munge
fi

work=$(mktemp -d)
chmod 755 "$work"
mkdir "$work"/{bin,state,spool,run}
trap 'scancel --me 2>/dev/null || true; kill $(jobs -p) 2>/dev/null || true; wait' EXIT
# Within a job the plugin clears SLURM_* variables, so srun has to be told of our config anew.
printf '#!/bin/sh\nSLURM_CONF="%s" exec "%s" "$@"\n' "$work/slurm.conf" "$(command -v srun)" > "$work/bin/srun"
chmod +x "$work/bin/srun"
export SLURM_CONF=$work/slurm.conf PATH=$work/bin:$root/.venv/bin:$PATH
cat > "$SLURM_CONF" <<CONF
ClusterName=eprflow
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
JobCompType=jobcomp/filetxt
JobCompLoc=$work/jobs.txt
MinJobAge=3600
GresTypes=gpu
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=$(nproc) RealMemory=16000 Gres=gpu:1
PartitionName=main Nodes=ALL Default=YES State=UP
CONF
echo "Name=gpu File=/dev/null" > "$work/gres.conf"
mungekey --create --keyfile "$work/munge.key"
munged --foreground --force --key-file "$work/munge.key" --socket "$work/munge.socket" \
    --pid-file "$work/munge.pid" --seed-file "$work/munge.seed" 2> "$work/munge.log" &
sleep 1
slurmctld -D 2> "$work/slurmctld.log" &
slurmd -D 2> "$work/slurmd.log" &
for _ in $(seq 30); do sinfo -h -o %t 2>/dev/null | grep -qx idle && break; sleep 1; done
sinfo

snakemake all --snakefile "$root/Snakefile" --directory "$work/run" --profile "$root/workflow/profiles/slurm" \
    --slurm-status-command squeue --slurm-no-account --slurm-init-seconds-before-status-checks 2 \
    --seconds-between-status-checks 2 --default-resources slurm_partition=main --config preset=quick

cd "$work/run/results"
test -s figures/mips.png
test -s verdicts.csv
grep -q "GPUs: 0" logs/train/mips.log
grep -q "was given a GPU, but runs on the CPU" logs/train/mips.log
grep -q "GPUs: none" logs/simulate/mips/N512_phi0.5.log
echo "$(grep -c JobState=COMPLETED "$work/jobs.txt") Slurm jobs completed; results are in $work/run"
