#!/bin/bash
# client-cases.sh [CASE...]: small things that people have seen NFS servers get wrong, each with the
# result that Linux's own server gives. Needs root on the client, and no root squashing.
# shellcheck disable=SC2317 # the cases are called by name
# shellcheck source=integration/guest/prelude.sh
source "${0%/*}/../guest/prelude.sh"

user() { as 1000:1000:2000 "$@"; }
py() { user /usr/bin/python3 -IS -c "import os; $1"; }
count_names() { find . -mindepth 1 -print0 | sort -zu | grep -zc .; }

case_delete_while_listing() {
    mkdir d
    touch d/{1..2000}
    chown 1000 d
    forget
    py '[os.unlink(entry) for entry in os.scandir("d")]'
    rmdir d
}

case_list_many_links_to_one_file() {
    user touch f
    py '[os.link("f", f"link-{i:0100}") for i in range(1000)]'
    forget
    same "$(count_names)" 1001
    same "$(stat -c %h f)" 1001
}

case_write_to_a_file_created_read_only() {
    py 'f = os.open("r", os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o444)
os.write(f, b"xy"); os.open("r", os.O_RDONLY); os.fsync(f); os.ftruncate(f, 1)'
    forget
    same "$(<r)" x
}

case_exclusive_create_has_todays_times() {
    py 'os.close(os.open("f", os.O_CREAT | os.O_EXCL | os.O_WRONLY))'
    forget
    times=$(stat -c '%X %Y %Z' f)
    for time in $times; do
        age=$((EPOCHSECONDS - time))
        [ "${age#-}" -lt 60 ] || fail "the times are $times at $EPOCHSECONDS"
    done
}

case_setgid_is_inherited() {
    mkdir d
    chown 1000:2000 d
    chmod 2775 d
    user mkdir d/s
    user touch d/f
    forget
    same "$(stat -c %g d/s d/f)" $'2000\n2000'
    test -g d/s
}

case_unknown_owners_stay_numeric() {
    touch f
    chown 54321:54322 f
    forget
    same "$(stat -c %u:%g f)" 54321:54322
}

case_names_are_bytes() {
    touch $'\xb2\xe2' $'caf\xc3\xa9' $'cafe\xcc\x81' A a ' x '
    forget
    same "$(count_names)" 6
    rm $'\xb2\xe2'
}

case_working_directory_survives_a_rename() {
    mkdir a
    cd a || exit
    mv ../a ../b
    forget
    mkdir inner
    test -d ../b/inner
}

case_fresh_data_is_not_a_hole() {
    head -c 8M /dev/urandom >f
    same "$(py 'print(os.lseek(os.open("f", os.O_RDONLY), 0, os.SEEK_HOLE))')" 8388608
}

case_large_file_reads_back() {
    expected=$(mktemp)
    head -c 20M /dev/urandom >"$expected"
    cp "$expected" f
    forget
    cmp "$expected" f
    rm "$expected"
}

run_case() (
    strict
    mkdir -m 777 "$1"
    cd "$1" || exit
    "$1"
)

export LC_ALL=C
passed=0 failed=0
cases=("$@")
[ $# -gt 0 ] || mapfile -t cases < <(compgen -A function case_)
for name in "${cases[@]}"; do
    # Not as the condition of an "if", where bash would let the case run on after a failure.
    run_case "$name"
    case $? in
    0) passed=$((passed + 1)) ;;
    *) failed=$((failed + 1)) && echo "FAILED $name" >&2 ;;
    esac
done
echo "$passed passed, $failed failed"
[ "$failed" = 0 ]
