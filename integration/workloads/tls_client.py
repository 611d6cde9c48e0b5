"""A client of RPC with TLS that shares no code with the server.

    tls_client.py HOST PATH [AUTHORITY [CERTIFICATE KEY]]

Looks PATH up with NFSv4.0, in plain text unless it is given an authority to trust. Prints the
status, and the serial number of the server's certificate if there is one.
"""

import socket
import ssl
import struct
import sys

NFS = (100003, 4)
AUTH_NONE, AUTH_TLS = 0, 7
PUTROOTFH, LOOKUP, GETFH = 24, 15, 10


def words(*values: int) -> bytes:
    return struct.pack(f">{len(values)}I", *values)


def receive(stream: socket.socket, count: int) -> bytes:
    data = b""
    while len(data) < count:
        more = stream.recv(count - len(data))
        if not more:
            sys.exit("the server closed the connection")
        data += more
    return data


def call(stream: socket.socket, procedure: int, flavor: int, args: bytes) -> bytes:
    """Gives the reply from its status on."""
    message = words(1, 0, 2, *NFS, procedure, flavor, 0, AUTH_NONE, 0) + args
    stream.sendall(words(1 << 31 | len(message)))
    stream.sendall(message)
    length = int.from_bytes(receive(stream, 4), "big") & ~(1 << 31)
    return receive(stream, length)[8:]


def secure(stream: socket.socket, host: str, files: list[str]) -> ssl.SSLSocket:
    if call(stream, 0, AUTH_TLS, b"") != words(0, AUTH_NONE, 8) + b"STARTTLS" + words(0):
        sys.exit("the server does not offer TLS")
    context = ssl.create_default_context(cafile=files[0])
    context.set_alpn_protocols(["sunrpc"])
    if files[1:]:
        context.load_cert_chain(files[1], files[2])
    secured = context.wrap_socket(stream, server_hostname=host)
    if (secured.version(), secured.selected_alpn_protocol()) != ("TLSv1.3", "sunrpc"):
        sys.exit("the server chose another protocol")
    if call(secured, 0, AUTH_TLS, b"") != words(1, 1, 1):
        sys.exit("the server would start TLS inside TLS")
    return secured


def look_up(stream: socket.socket, path: str) -> int:
    names = path.encode().strip(b"/").split(b"/")
    lookups = b"".join(words(LOOKUP, len(it)) + it + bytes(-len(it) % 4) for it in names)
    compound = words(0, 0, len(names) + 2, PUTROOTFH) + lookups + words(GETFH)
    # What follows the last operation is ignored, and makes the call span many TLS records.
    return int.from_bytes(call(stream, 1, AUTH_NONE, compound + bytes(1 << 20))[16:20], "big")


def main() -> None:
    host, path, *files = sys.argv[1:]
    stream = socket.create_connection((host, 2049), timeout=60)
    if not files:
        print(look_up(stream, path))
        return
    secured = secure(stream, host, files)
    print(look_up(secured, path), (secured.getpeercert() or {})["serialNumber"])


if __name__ == "__main__":
    main()
