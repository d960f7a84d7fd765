"""Admit only the receivers whose keys are allowed, by ZeroMQ's authentication protocol (ZAP).

pyzmq's own authenticator needs an asyncio loop, and fails on the default one of Windows.
"""

import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager

import zmq
from zmq.utils import z85

POLL_MS = 100


@contextmanager
def admitting(context: zmq.Context, keys: Collection[bytes]) -> Iterator[None]:
    """`keys` are public keys in Z85. Enter this before a socket binds."""
    sock, done = context.socket(zmq.REP), threading.Event()
    sock.bind("inproc://zeromq.zap.01")

    def answer() -> None:
        while not done.is_set():
            if sock.poll(POLL_MS):
                version, request, _, _, _, mechanism, *offered = sock.recv_multipart()
                allowed = mechanism == b"CURVE" and len(offered) == 1 and z85.encode(offered[0]) in keys
                sock.send_multipart([version, request, b"200" if allowed else b"400", b"", b"", b""])

    thread = threading.Thread(target=answer, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        sock.close(0)
