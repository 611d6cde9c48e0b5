#!/bin/bash
# Two processes write to ./test.db at once, each in many transactions.
# shellcheck source=integration/guest/prelude.sh
source "${0%/*}/../guest/prelude.sh"
strict

transactions() {
    echo .timeout 100000
    for _ in {1..15}; do
        echo "INSERT INTO t SELECT '$1', randomblob(1000) FROM generate_series(1, 20);"
    done
    echo "BEGIN IMMEDIATE; DELETE FROM t; ROLLBACK;"
}

sqlite3 test.db 'CREATE TABLE t (writer, data); CREATE INDEX i ON t (data)'
transactions a | sqlite3 -bail test.db &
other=$!
transactions b | sqlite3 -bail test.db
wait "$other"
sqlite3 test.db VACUUM
forget
same "$(sqlite3 test.db 'PRAGMA integrity_check')" ok
same "$(sqlite3 test.db 'SELECT writer, count(*) FROM t GROUP BY writer')" $'a|300\nb|300'
