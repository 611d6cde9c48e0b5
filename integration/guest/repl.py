"""Runs each line of standard input as Python, and answers each with one line.

The answer is "ok VALUE", or "error ERRNO" when a system call fails. Any other exception ends
the program.
"""

import errno
import fcntl
import os
import sys


def lock(fd: int, start: int = 0, length: int = 0, *, shared: bool = False, wait: bool = False) -> None:
    """Takes a POSIX lock. A length of 0 reaches to the end of the file."""
    kind = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
    fcntl.lockf(fd, kind if wait else kind | fcntl.LOCK_NB, length, start)


def unlock(fd: int, start: int = 0, length: int = 0) -> None:
    fcntl.lockf(fd, fcntl.LOCK_UN, length, start)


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
    scope: dict[str, object] = {"fcntl": fcntl, "os": os, "lock": lock, "unlock": unlock}
    for line in sys.stdin:
        print(answer(line.strip(), scope), flush=True)


if __name__ == "__main__":
    main()
