"""tides.py redis|nginx SOCKET: a load on the server SERVER_PID that rises and falls twice.

Prints the samples that `lives/life.h` describes, and stops the server.
"""

import os
import random
import signal
import socket
import sys
import time
from collections.abc import Callable
from pathlib import Path

SERVER = int(os.environ["SERVER_PID"])
BORN = time.monotonic()


def connect() -> socket.socket:
    for _ in range(1000):
        connection = socket.socket(socket.AF_UNIX)
        if connection.connect_ex(sys.argv[2]) == 0:
            return connection
        connection.close()
        time.sleep(0.01)
    sys.exit("the server does not answer")


def sample(live_bytes: int) -> None:
    pages = int(Path(f"/proc/{SERVER}/statm").read_text().split()[1])
    resident = pages * os.sysconf("SC_PAGE_SIZE")
    print(f"sample {time.monotonic() - BORN:.1f} {resident // 1024} {live_bytes // 1024}")


def health_checks(seconds: int, check: Callable[[], int]) -> None:
    for _ in range(seconds * 5):
        sample(check())
        time.sleep(0.2)


def redis() -> None:
    """Sessions of up to 8 KB come, and most of them go. The live bytes are those of the values."""
    server = connect().makefile("rwb")
    choices = random.Random(1)
    sizes: dict[int, int] = {}

    def send(commands: list[bytes]) -> int:
        server.write(b"".join(commands))
        server.flush()
        if any(server.readline()[:1] not in (b"+", b":") for _ in commands):
            sys.exit("a command failed")
        return sum(sizes.values())

    for tide in range(2):
        for first in range(tide * 80_000, (tide + 1) * 80_000, 4000):
            new = {key: int(64 * 2 ** choices.uniform(0, 7)) for key in range(first, first + 4000)}
            sizes.update(new)
            set_ = b"*3\r\n$3\r\nSET\r\n$8\r\n%08d\r\n$%d\r\n%s\r\n"
            sample(send([set_ % (key, size, b"v" * size) for key, size in new.items()]))
        expired = [key for key in sizes if choices.random() < 0.95]
        for first in range(0, len(expired), 4000):
            for key in expired[first : first + 4000]:
                del sizes[key]
            sample(send([b"DEL %08d\r\n" % key for key in expired[first : first + 4000]]))
        health_checks(12 if tide else 3, lambda: send([b"PING\r\n"]))


def nginx() -> None:
    """Hundreds of slow clients fetch a compressed file. A few stay connected afterwards."""

    def fetch(path: bytes) -> socket.socket:
        client = connect()
        client.sendall(b"GET /%s HTTP/1.1\r\nHost: a\r\nAccept-Encoding: gzip\r\n\r\n" % path)
        if not client.recv(200).startswith(b"HTTP/1.1 200"):
            sys.exit("a request failed")
        return client

    def check() -> int:
        fetch(b"health").close()
        return 0

    idle = []
    for tide in range(2):
        clients = []
        for number in range(400):
            clients.append(fetch(b"large"))
            if number % 20 == 0:
                idle.append(fetch(b"health"))
                sample(0)
        for client in clients:
            client.close()
        health_checks(12 if tide else 3, check)


{"redis": redis, "nginx": nginx}[sys.argv[1]]()
os.kill(SERVER, signal.SIGTERM)
