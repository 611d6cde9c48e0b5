"""Saves a file as editors do, or reads it meanwhile.

    savers.py save PATH    writes a draft beside PATH and renames it to PATH, again and again
    savers.py read PATH    opens and reads PATH, again and again; it must be one whole draft

Any error ends the program. Both go on until they read the line "stop". Any other line asks for a
sign of life. Either is answered with the number of rounds so far.
"""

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


def read(path: str) -> None:
    with open(path) as file:
        text = file.read()
    if not text or text != text[:TOKEN_BYTES] * COPIES:
        sys.exit(f"{path} is not one whole draft: {text!r}")


def main() -> None:
    role, path = sys.argv[1:]
    work = {"save": save, "read": read}[role]
    for rounds in itertools.count(1):
        work(path)
        if select.select([sys.stdin], [], [], 0)[0]:
            line = input()
            print(rounds, flush=True)
            if line == "stop":
                return


if __name__ == "__main__":
    main()
