#!/bin/bash
# What every script in a guest can use.

# Ends the script at the first command that fails, and says which that was.
strict() {
    set -Eeuo pipefail
    shopt -s inherit_errexit
    trap 'echo "line $LINENO: status $? from: $BASH_COMMAND" >&2' ERR
}

fail() {
    echo "$*" >&2
    exit 1
}

# same ACTUAL EXPECTED
same() {
    [ "$1" = "$2" ] || fail "line ${BASH_LINENO[0]}: got '$1', expected '$2'"
}

# refused MESSAGE COMMAND...: the command must fail, with MESSAGE in what it prints.
refused() {
    local output
    if output=$("${@:2}" 2>&1); then fail "line ${BASH_LINENO[0]}: '${*:2}' succeeded"; fi
    [[ $output == *"$1"* ]] || fail "line ${BASH_LINENO[0]}: '${*:2}' said '$output', expected '$1'"
}

# as UID[:GID[:GROUP,...]] COMMAND...
as() {
    local uid gid groups membership=--clear-groups
    IFS=: read -r uid gid groups <<<"$1"
    [ -z "$groups" ] || membership=--groups=$groups
    setpriv --reuid="$uid" --regid="${gid:-$uid}" "$membership" "${@:2}"
}

# Writes back, then drops what the client has cached, so that the next look asks the server.
forget() {
    sync
    echo 3 >/proc/sys/vm/drop_caches
}
