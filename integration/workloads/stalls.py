"""Measures how long an application waits for its server.

    stalls.py FILE

It holds a lock on FILE and appends the records of records.py, each with a synchronous write. It
answers each line with the longest that a write has taken since the last, in seconds. After "stop"
it also prints the number of records, and ends.
"""

import fcntl
import itertools
import os
import select
import sys
import time

RECORD_BYTES = 512
PAUSE_SECONDS = 0.01


def main() -> None:
    fd = os.open(sys.argv[1], os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_DSYNC)
    fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    longest = 0.0
    for number in itertools.count(1):
        asked = select.select([sys.stdin], [], [], PAUSE_SECONDS)[0]
        started = time.monotonic()
        if os.write(fd, b"%0*d\n" % (RECORD_BYTES - 1, number)) != RECORD_BYTES:
            sys.exit(f"record {number} was cut short")
        longest = max(longest, time.monotonic() - started)
        if asked:
            print(longest, flush=True)
            longest = 0.0
            if input() == "stop":
                print(number, flush=True)
                return


if __name__ == "__main__":
    main()
