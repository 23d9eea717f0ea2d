#!/bin/bash
# Usage: sbatch run.sbatch CHECKPOINT TARGET [options of driver.py and of dask-rare run]
#
# Submit it from a shared folder that holds driver.py and dask.yaml, with your environment active.
# Shortly before its time limit the job stops the run and requeues itself, and then it resumes.
#
#SBATCH --job-name=dask-rare
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=dask-rare-%j.out
#SBATCH --error=dask-rare-%j.log
set -u

if (($# < 2)) || [[ $1 == -* || $2 == -* ]]; then
    echo "Usage: sbatch run.sbatch CHECKPOINT TARGET [options]" >&2
    exit 2
fi
checkpoint=$1
shift
sitting=$((${SLURM_RESTART_COUNT:-0} + 1))
most_sittings=${MOST_SITTINGS:-20}
export DASK_CONFIG=${DASK_CONFIG:-$PWD/dask.yaml}

say() { echo "$(date '+%F %T') $*" >&2; }
saved() { python -m dask_rare show "$checkpoint" --json 2>/dev/null | cksum; }

driver='' ending=''
trap 'ending=${ending:-limit}; kill -TERM "$driver" 2>/dev/null' USR1
trap 'ending=cancelled' TERM # SLURM signals the driver too: stay until it has tidied up

say "Sitting $sitting of at most $most_sittings, on $(hostname)."
before=$(saved)
# timeout sets no limit here. It passes SIGTERM on, and kills a driver that outlives that by a minute.
timeout --foreground --kill-after=60 0 python driver.py --checkpoint "$checkpoint" --progress "$@" &
driver=$!
[[ -z $ending ]] || kill -TERM "$driver"
while kill -0 "$driver" 2>/dev/null; do wait "$driver"; done # a signal cuts a wait short
wait "$driver"
status=$?
scancel --user="$(id -un)" --name="dask-rare-$SLURM_JOB_ID" # in case the driver was killed

if [[ $ending != limit || ($status != 143 && $status != 137) ]]; then
    exit "$status"
elif [[ $(saved) == "$before" ]]; then
    say "Not requeued: nothing was saved in this sitting. No worker job started, or one step" \
        "takes longer than --time allows. Submit again to resume."
    exit 1
elif ((sitting >= most_sittings)); then
    say "Not requeued: that was the last of $most_sittings sittings. Submit again to resume."
    exit 1
fi
say "The time limit is near. Requeueing."
scontrol requeue "$SLURM_JOB_ID"
