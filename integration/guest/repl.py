"""Runs each line of standard input as Python, and answers each with one line.

The answer is "ok VALUE", or "error ERRNO" when a system call fails. Any other exception ends
the program.
"""

import errno
import fcntl
import os
import struct
import sys

FLOCK = struct.Struct("hhqqi4x")


def lock(
    fd: int, start: int = 0, length: int = 0, *, shared: bool = False, wait: bool = False
) -> None:
    """Takes a POSIX lock. A length of 0 reaches to the end of the file."""
    kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
    fcntl.lockf(fd, kind if wait else kind | fcntl.LOCK_NB, length, start)


def unlock(fd: int, start: int = 0, length: int = 0) -> None:
    fcntl.lockf(fd, fcntl.LOCK_UN, length, start)


def conflict(fd: int, start: int = 0, length: int = 0) -> tuple[str, int, int] | None:
    """The kind, start and length of a lock that stands in the way of an exclusive one."""
    query = FLOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, start, length, 0)
    kind, _, start, length, _ = FLOCK.unpack(fcntl.fcntl(fd, fcntl.F_GETLK, query))
    if kind == fcntl.F_UNLCK:
        return None
    return "shared" if kind == fcntl.F_RDLCK else "exclusive", start, length


def answer(line: str, scope: dict[str, object]) -> str:
    try:
        code = compile(line, line, "eval")
    except SyntaxError:
        code = compile(line, line, "exec")
    try:
        return f"ok {eval(code, scope)!r}"
    except OSError as error:
        return f"error {errno.errorcode[error.errno or 0]}"


def main() -> None:
    scope: dict[str, object] = dict(globals())
    for line in sys.stdin:
        print(answer(line.strip(), scope), flush=True)


if __name__ == "__main__":
    main()
