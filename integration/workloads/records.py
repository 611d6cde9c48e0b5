"""Keeps a file locked and busy while something happens to its server.

    records.py write FILE      holds a lock on FILE, and appends numbered records
    records.py contend FILE    tries for that lock again and again, and fails if it ever gets it
    records.py churn FILE      does that too, and makes, renames and removes names beside FILE

All go on until they read the line "stop". Any other line asks for a sign of life. Either is
answered, after some more rounds of work, with a count of the synced records or of the refusals.
"""

import fcntl
import itertools
import os
import select
import sys
import time
from collections.abc import Iterator

RECORD_BYTES = 512
RECORDS_PER_ROUND = 32
ROUNDS_BEFORE_ANSWER = 3
PAUSE_SECONDS = 0.02


def write(path: str) -> Iterator[int]:
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL)
    fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    for number in itertools.count(1):
        record = b"%0*d\n" % (RECORD_BYTES - 1, number)
        if os.write(fd, record) != RECORD_BYTES:
            sys.exit(f"record {number} was cut short")
        if number % RECORDS_PER_ROUND == 0:
            os.fsync(fd)
            yield number
        elif number % RECORDS_PER_ROUND == RECORDS_PER_ROUND // 2:
            # Starts write-back, so that unstable writes are in flight as well as commits.
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)


def contend(path: str) -> Iterator[int]:
    fd = os.open(path, os.O_WRONLY)
    for refusals in itertools.count(1):
        try:
            fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            yield refusals
        else:
            sys.exit("the lock was granted twice")


def churn(path: str) -> Iterator[int]:
    os.mkdir(f"{path}.names")
    os.chdir(f"{path}.names")
    for refusals in contend(path):
        os.close(os.open("made", os.O_CREAT | os.O_EXCL))
        os.mkdir("dir")
        os.rename("made", "dir/moved")
        os.unlink("dir/moved")
        os.rmdir("dir")
        yield refusals


def main() -> None:
    role, path = sys.argv[1:]
    rounds = {"write": write, "contend": contend, "churn": churn}[role](path)
    line = ""
    while line != "stop":
        next(rounds)
        if select.select([sys.stdin], [], [], 0)[0]:
            line = input()
            print(max(itertools.islice(rounds, ROUNDS_BEFORE_ANSWER)), flush=True)
        time.sleep(PAUSE_SECONDS)


if __name__ == "__main__":
    main()
