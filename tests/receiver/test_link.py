"""A link's attempts to connect."""

import socket
import threading
import time

import zmq

from receiver import wire
from receiver.link import RETRY_S, Keys, Link

HELLO = wire.Hello(role="mobile", receiver="car", host_s=0.0)


def test_a_name_server_that_never_answers_holds_up_neither_the_link_nor_its_end(monkeypatch):
    asked, answer = threading.Event(), threading.Event()
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: (asked.set(), answer.wait(), [])[-1])
    with zmq.Context() as context:
        link = Link(context, "tcp://home.test:5555")
        assert asked.wait(5)
        link.exchange(HELLO)
        link.close(0)
    assert not answer.is_set()
    answer.set()


def test_a_server_that_drops_every_handshake_is_tried_only_now_and_then():
    with zmq.Context() as context, socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(0.02)
        keys = Keys(*zmq.curve_keypair(), zmq.curve_keypair()[0])
        link = Link(context, f"tcp://127.0.0.1:{server.getsockname()[1]}", keys)
        began_s, tries = time.monotonic(), 0
        while tries < 3:
            link.exchange(HELLO)
            try:
                server.accept()[0].close()
            except TimeoutError:
                continue
            tries += 1
        link.close(0)
    assert time.monotonic() - began_s > 2 * RETRY_S - 0.1
