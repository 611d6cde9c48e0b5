"""Makes the system calls of the torture run's Linux clients: torture_agent.py PORT

Each connection is one client, in a process of its own. A request is a line of JSON,
[[METHOD, ARGUMENT...], LENGTH], and so many bytes of data. The answer is [ERRNO, VALUE, LENGTH],
and its data. Every request opens its file anew, so that it sees what other clients have closed.
"""

import contextlib
import ctypes
import errno
import fcntl
import json
import os
import socketserver
import struct
import sys
from collections.abc import Iterator
from typing import Any

FICLONERANGE = 0x4020940D
PUNCH_HOLE_AND_KEEP_SIZE = 3
READ_BYTES = 1 << 20
# What a change of a name gives if Linux, unseen, has sent it again after losing its session.
IF_REPEATED = {
    "create": errno.EEXIST,
    "link": errno.EEXIST,
    "rename": errno.ENOENT,
    "remove": errno.ENOENT,
}
LIBC = ctypes.CDLL(None, use_errno=True)


@contextlib.contextmanager
def opened(path: str, flags: int = os.O_RDWR) -> Iterator[int]:
    fd = os.open(path, flags, 0o644)
    try:
        yield fd
    finally:
        os.close(fd)


def write_all(fd: int, data: bytes, offset: int) -> None:
    while data:
        count = os.pwrite(fd, data, offset)
        data, offset = data[count:], offset + count


def read_all(fd: int) -> bytes:
    contents = b""
    while more := os.pread(fd, READ_BYTES, len(contents)):
        contents += more
    return contents


class Client(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True
    data = b""
    locked = -1

    def handle(self) -> None:
        for line in self.rfile:
            (method, *arguments), length = json.loads(line)
            self.data = self.rfile.read(length)
            error, value = self.call(method, arguments)
            data, value = (value, None) if isinstance(value, bytes) else (b"", value)
            self.wfile.write(json.dumps([error, value, len(data)]).encode() + b"\n" + data)

    def call(self, method: str, arguments: list[Any]) -> tuple[int | None, Any]:
        try:
            return 0, getattr(self, method)(*arguments)
        except OSError as error:
            # The next check of the names shows whether such a change was made.
            return 0 if error.errno == IF_REPEATED.get(method) else error.errno, None

    def chdir(self, root: str) -> None:
        os.chdir(root)

    def read(self, path: str) -> bytes:
        with opened(path, os.O_RDONLY) as fd:
            return read_all(fd)

    def size(self, path: str) -> int:
        return os.stat(path).st_size

    def write(self, path: str, offset: int) -> None:
        with opened(path, os.O_WRONLY | os.O_DIRECT | os.O_SYNC) as fd:
            write_all(fd, self.data, offset)

    def write_and_commit(self, path: str, ranges: list[tuple[int, int]]) -> bytes:
        with opened(path) as fd:
            start = 0
            for offset, length in ranges:
                write_all(fd, self.data[start : start + length], offset)
                start += length
            os.fsync(fd)
            return read_all(fd)

    def clone(self, path: str, offset: int, length: int, source: str, source_offset: int) -> None:
        with opened(source, os.O_RDONLY) as origin, opened(path) as fd:
            request = struct.pack("qQQQ", origin, source_offset, length, offset)
            fcntl.ioctl(fd, FICLONERANGE, request)

    def truncate(self, path: str, size: int) -> None:
        with opened(path) as fd:
            os.ftruncate(fd, size)

    def punch(self, path: str, offset: int, length: int) -> None:
        with opened(path) as fd:
            span = ctypes.c_int64(offset), ctypes.c_int64(length)
            if LIBC.fallocate(fd, PUNCH_HOLE_AND_KEEP_SIZE, *span) != 0:
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def allocate(self, path: str, offset: int, length: int) -> None:
        with opened(path) as fd:
            os.posix_fallocate(fd, offset, length)

    def create(self, path: str) -> None:
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644))

    def link(self, source: str, target: str) -> None:
        os.link(source, target)

    def rename(self, source: str, target: str) -> None:
        os.rename(source, target)

    def remove(self, path: str) -> None:
        os.unlink(path)

    def entries(self, directory: str) -> list[tuple[str, int, int]]:
        found = []
        for name in os.listdir(directory):
            # Other clients change their own names in the same directory.
            try:
                status = os.stat(f"{directory}/{name}")
                found.append((name, status.st_ino, status.st_nlink))
            except OSError as error:
                if error.errno not in (errno.ENOENT, errno.ESTALE):
                    raise
        return found

    def try_lock(self, path: str) -> bool:
        self.locked = os.open(path, os.O_RDWR | os.O_DIRECT)
        try:
            fcntl.lockf(self.locked, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self.unlock()
        return self.locked >= 0

    def still_has_lock(self) -> bool:
        """Linux fails all I/O under a lock that it has lost."""
        try:
            os.pread(self.locked, 1, 0)
        except OSError:
            self.unlock()
        return self.locked >= 0

    def unlock(self) -> None:
        with contextlib.suppress(OSError):
            os.close(self.locked)
        self.locked = -1


def main() -> None:
    with socketserver.ForkingTCPServer(("", int(sys.argv[1])), Client) as server:
        print("listening", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    main()
