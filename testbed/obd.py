"""A stand-in for an ELM327 adapter, as slow and as odd as those are, on a TCP port or a pseudo-terminal."""

import os
import select
import socket
import threading
import time
import tty
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

ANSWER_S = (0.12, 0.3)
SEARCH_S = 1.5


class Adapter:
    """`speed_km_h` gives the speed at a time, or None while the ignition is off."""

    def __init__(self, speed_km_h: Callable[[float], float | None], device: Path | None = None) -> None:
        self.speed_km_h = speed_km_h
        self.commands: list[str] = []
        self.muted = False
        self._echoes, self._found = True, False
        self._rng = np.random.default_rng(0)
        self._stop = threading.Event()
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._ends: tuple[int, ...] = ()
        self.source = f"obd://127.0.0.1:{self._listener.getsockname()[1]}"
        if device:
            self._ends, self.source = os.openpty(), f"obd:{device}"
            tty.setraw(self._ends[1])
            device.symlink_to(os.ttyname(self._ends[1]))
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        while not self._stop.is_set():
            if self._ends:
                self._serve(self._ends[0])
            elif select.select([self._listener], [], [], 0.1)[0]:
                with self._listener.accept()[0] as client, suppress(OSError):
                    self._serve(client.fileno())

    def _serve(self, line: int) -> None:
        pending = b""
        while not self._stop.is_set():
            if not select.select([line], [], [], 0.1)[0]:
                continue
            if not (data := os.read(line, 100)):
                return
            *commands, pending = (pending + data).split(b"\r")
            for command in commands if not self.muted else ():
                self.commands.append(command.decode())
                echo = command + b"\r" if self._echoes else b""
                answer = echo + self._answer(command.decode()) + b"\r\r>"
                for piece in (answer[:7], answer[7:]):  # Bluetooth cuts an answer anywhere
                    os.write(line, piece)
                    time.sleep(0.01)

    def _answer(self, command: str) -> bytes:
        if command == "ATZ":
            self._echoes, self._found = True, False
            time.sleep(0.5)
            return b"\xfc\r\rELM327 v1.5"
        self._echoes &= command != "ATE0"
        if command != "010D":
            return b"?" if command == "ATH0" else b"OK"  # clones lack some commands
        searching = b"" if self._found else b"SEARCHING...\r"
        time.sleep(SEARCH_S if searching else self._rng.uniform(*ANSWER_S))
        if (speed_km_h := self.speed_km_h(time.time() - 0.2)) is None:
            return searching + (b"UNABLE TO CONNECT" if searching else b"NO DATA")
        self._found = True
        if self._rng.uniform() < 0.05:
            return b"NO DATA"
        return searching + f"41 0D {int(speed_km_h):02X} \r\0".encode() * 2  # the engine and the gearbox

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
        self._listener.close()
        for end in self._ends:
            os.close(end)
