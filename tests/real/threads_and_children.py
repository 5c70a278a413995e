"""Threads build and share data while others start subprocesses and fork."""

import hashlib
import json
import os
import subprocess
import zlib
from concurrent.futures import ThreadPoolExecutor


def work(seed):
    rows = [{"n": n, "text": str(n * seed) * (n % 300)} for n in range(1500)]
    packed = zlib.compress(json.dumps(rows).encode())
    echoed = subprocess.run(["cat"], input=packed, capture_output=True, check=True).stdout
    child = os.fork()
    if child == 0:
        os._exit(len(json.loads(zlib.decompress(echoed))) % 256)
    return rows, hashlib.sha256(echoed).hexdigest(), os.waitpid(child, 0)[1]


with ThreadPoolExecutor(4) as pool:
    for rows, digest, status in pool.map(work, range(8)):
        print(len(rows), digest, status)
