#!/bin/bash
# Runs studies on a SLURM cluster: sbatch slurm.sh a.toml b.toml
# Submit it from a folder that all nodes see, with cohortq and PostgreSQL's initdb on the PATH.
# If the time runs out, the same command goes on from the chunks that were finished.
#SBATCH --job-name=cohortq
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=24:00:00
set -euo pipefail
: "${1:?Name the specs: sbatch slurm.sh a.toml b.toml}"

export COHORTQ_HOME="${COHORTQ_HOME:-$PWD/.cohortq}"

# The workers stop before the servers, so that they can hand their chunks back.
stop() {
  for part in ${watcher:-} ${workers:-} ${servers:-}; do
    kill "$part" 2>/dev/null && wait "$part" || true
  done
}
trap stop EXIT

is_running() { kill -0 "$1" 2>/dev/null; }

# If the nodes reach each other on another network, set ADDRESS to this node's address there.
cohortq up --cluster ${ADDRESS:+--address "$ADDRESS"} &
servers=$!
until cohortq health cluster 2>/dev/null; do
  is_running "$servers" || exit 2
  sleep 1
done

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" cohortq worker &
workers=$!
studies=$(cohortq submit "$@")
cohortq watch $studies &
watcher=$!
while is_running "$watcher"; do
  if ! is_running "$workers" || ! is_running "$servers"; then
    echo "The workers or the servers have ended. Submit this job again to go on." >&2
    exit 2
  fi
  sleep 1
done
status=0
wait "$watcher" || status=$?

# The database stops with the job, so take the results out now.
for study in $studies; do
  cohortq results "$study" --output "results-$study.csv" || status=$?
  cohortq report "$study" || status=$?
done
exit "$status"
