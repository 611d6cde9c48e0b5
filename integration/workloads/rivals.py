"""Competes with other machines in one directory.

    rivals.py count DIR    adds one to DIR/counter under a lock, again and again
    rivals.py race DIR     tries to be the first to make, and then to rename, DIR/0, DIR/1 and so on

Both go on until they read the line "stop". Any other line asks for a sign of life. Either is
answered, after some more rounds, with the number of additions, or of directories made and renamed.
"""

import contextlib
import fcntl
import itertools
import os
import select
import socket
import sys
import time
from collections.abc import Iterator

ROUNDS_BEFORE_ANSWER = 3
PAUSE_SECONDS = 0.02


def count() -> Iterator[str]:
    fd = os.open("counter", os.O_RDWR | os.O_CREAT)
    for additions in itertools.count(1):
        # A blocking request would back off for up to 30 s.
        while not try_lock(fd):
            time.sleep(PAUSE_SECONDS)
        os.pwrite(fd, b"%d" % (int(os.pread(fd, 20, 0) or 0) + 1), 0)
        os.fsync(fd)
        fcntl.lockf(fd, fcntl.LOCK_UN)
        yield str(additions)


def try_lock(fd: int) -> bool:
    with contextlib.suppress(BlockingIOError):
        fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def race() -> Iterator[str]:
    made = renamed = 0
    for number in itertools.count():
        with contextlib.suppress(FileExistsError):
            os.mkdir(f"{number}")
            made += 1
            os.mkdir(f"{number}/prize")
        with contextlib.suppress(FileNotFoundError):
            os.rename(f"{number}/prize", f"{number}/{socket.gethostname()}")
            renamed += 1
        yield f"{made} {renamed}"


def main() -> None:
    role, directory = sys.argv[1:]
    os.chdir(directory)
    rounds = {"count": count, "race": race}[role]()
    line = ""
    while line != "stop":
        next(rounds)
        if select.select([sys.stdin], [], [], 0)[0]:
            line = input()
            print([*itertools.islice(rounds, ROUNDS_BEFORE_ANSWER)][-1], flush=True)
        time.sleep(PAUSE_SECONDS)


if __name__ == "__main__":
    main()
