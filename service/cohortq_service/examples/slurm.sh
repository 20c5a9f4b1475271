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

# The workers stop first, so that they can hand their chunks back.
stop() {
  for part in ${workers:-} ${servers:-}; do
    kill "$part" 2>/dev/null && wait "$part" || true
  done
}
trap stop EXIT

# If the nodes reach each other on another network, set ADDRESS to this node's address there.
cohortq up --cluster ${ADDRESS:+--address "$ADDRESS"} &
servers=$!
until cohortq health cluster 2>/dev/null; do
  kill -0 "$servers" 2>/dev/null || exit 2
  sleep 1
done

studies=$(cohortq submit "$@")
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" cohortq worker &
workers=$!
status=0
cohortq watch $studies || status=$?

# The database stops with the job, so take the results out now.
for study in $studies; do
  cohortq results "$study" --output "results-$study.csv" || status=$?
  cohortq report "$study" || status=$?
done
exit "$status"
