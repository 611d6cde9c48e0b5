#!/bin/bash
# Runs in the guest and does what the harness asks on standard input, one request a line:
#   run ID         run /io/ID.sh, with its output in /io/ID.out and /io/ID.err
#   spawn ID       the same, with a standard input for "tell"
#   tell ID TEXT   give the job a line of input
#   kill ID        kill the job and its children
# It says "ready" once, and "ID STATUS" when a job ends. None of this uses the network.

# shellcheck source=integration/guest/prelude.sh
source /io/prelude.sh
declare -A inputs

job() {
    local id=$1
    echo "$BASHPID" >"/run/job-$id.pid"
    exec >"/io/$id.out" 2>"/io/$id.err"
    cd /run/test || exit
    strict
    # shellcheck source=/dev/null
    source "/io/$id.sh"
}

# Job control gives the job a process group of its own.
supervise() {
    set -m
    job "$1" <"$2" &
    wait $! 2>/dev/null
    echo "$1 $?"
}

kill_job() {
    until [ -s "/run/job-$1.pid" ]; do sleep 0.1; done
    kill -KILL -- "-$(<"/run/job-$1.pid")" 2>/dev/null
}

mkdir /run/test
export TMPDIR=/run/test
echo ready
while read -r request id text; do
    case $request in
    run) supervise "$id" /dev/null & ;;
    spawn)
        /run/busybox mkfifo "/run/job-$id.in"
        exec {input}<>"/run/job-$id.in"
        inputs[$id]=$input
        supervise "$id" "/run/job-$id.in" &
        ;;
    tell) printf '%s\n' "$text" >&"${inputs[$id]}" ;;
    kill) kill_job "$id" ;;
    esac
done
