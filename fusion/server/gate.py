"""Admit only the receivers whose keys are allowed, by ZeroMQ's authentication protocol (ZAP).

pyzmq's own authenticator needs an asyncio loop, and fails on the default one of Windows.
"""

import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

import zmq
from zmq.utils import z85

POLL_MS = 100


@contextmanager
def admitting(
    context: zmq.Context,
    keys: Collection[bytes],
    invited: Callable[[], Collection[bytes]],
    refused: Callable[[bytes, str], None],
) -> Iterator[None]:
    """Keys are public, in Z85. Messages bear an invited one as their user. Enter this before binding.

    `refused` hears of each key that is turned away, and of the address that it came from.
    """
    sock, done = context.socket(zmq.REP), threading.Event()
    sock.bind("inproc://zeromq.zap.01")

    def answer() -> None:
        while not done.is_set():
            if sock.poll(POLL_MS):
                version, request, _, address, _, mechanism, *offered = sock.recv_multipart()
                key = z85.encode(offered[0]) if mechanism == b"CURVE" and len(offered) == 1 else b""
                user = key if key in invited() else b""
                if not (user or key in keys):
                    refused(key, address.decode(errors="replace"))
                sock.send_multipart(
                    [version, request, b"200" if user or key in keys else b"400", b"", user, b""]
                )

    thread = threading.Thread(target=answer, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        sock.close(0)
