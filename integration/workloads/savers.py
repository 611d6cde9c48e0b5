"""Saves a file as editors do, or reads it meanwhile.

    savers.py save PATH        writes a draft beside PATH and renames it to PATH, again and again
    savers.py read PATH        opens and reads PATH, again and again; it must be one whole draft
    savers.py read-4.0 PATH    does the same on a mount of NFS 4.0

Any error ends the program. All go on until they read the line "stop". Any other line asks for a
sign of life. Either is answered with the number of rounds so far.
"""

import errno
import itertools
import os
import select
import sys
import uuid

COPIES = 200
TOKEN_BYTES = 32


def save(path: str) -> None:
    token = uuid.uuid4().hex
    with open(f"{path}.{token}", "x") as draft:
        draft.write(token * COPIES)
    os.rename(draft.name, path)


def check(fd: int) -> None:
    with open(fd) as file:
        text = file.read()
    if not text or text != text[:TOKEN_BYTES] * COPIES:
        sys.exit(f"this is not one whole draft: {text!r}")


def read(path: str) -> None:
    check(os.open(path, os.O_RDONLY))


def read_on_4_0(path: str) -> None:
    """4.0 opens by name. Linux itself gives ESTALE if three OPENs in a row succeed with another
    file than it has cached (`nfs4_file_open`), which no server can prevent."""
    try:
        fd = os.open(path, os.O_RDONLY)
    except OSError as error:
        if error.errno != errno.ESTALE:
            raise
    else:
        check(fd)


def main() -> None:
    role, path = sys.argv[1:]
    work = {"save": save, "read": read, "read-4.0": read_on_4_0}[role]
    for rounds in itertools.count(1):
        work(path)
        if select.select([sys.stdin], [], [], 0)[0]:
            line = input()
            print(rounds, flush=True)
            if line == "stop":
                return


if __name__ == "__main__":
    main()
