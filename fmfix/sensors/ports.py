"""The ways in which a sensor's bytes arrive: gpsd, TCP, UDP and a serial port."""

import errno
import os
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, Protocol

GPSD_PORT, NMEA_PORT = 2947, 10110
WAIT_S = 0.2
CONNECT_S = 2.0


@dataclass(frozen=True, slots=True)
class PortName:
    kind: Literal["gpsd", "tcp", "udp", "serial"]
    name: str  # the host, or the device
    number: int | None  # the port, or the baud rate if it is known

    def __str__(self) -> str:
        return self.name if self.kind == "serial" else f"{self.kind}://{self.name}:{self.number}"


class Port(Protocol):
    def read(self) -> bytes:
        """What has come within a moment, which may be nothing. Raises OSError once the sensor is gone."""

    def write(self, data: bytes) -> None: ...

    def close(self) -> None: ...


class _Socket:
    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        sock.settimeout(WAIT_S)

    def read(self) -> bytes:
        try:
            data = self._socket.recv(1 << 16)
        except TimeoutError:
            return b""
        if self._socket.type == socket.SOCK_DGRAM:
            return data + b"\n"  # some apps end a datagram's sentence with nothing
        if not data:
            raise ConnectionError(0, "the connection was closed")
        return data

    def write(self, data: bytes) -> None:
        self._socket.sendall(data)

    def close(self) -> None:
        self._socket.close()


@contextmanager
def _explained() -> Iterator[None]:
    """pyserial lets errors of many types through, such as termios's when a port is unplugged."""
    try:
        yield
    except Exception as error:
        number = getattr(error, "errno", None)
        if number == errno.EBUSY or "PermissionError" in str(error):  # as Windows calls a busy port
            cause = "another program holds it; close that one"
        elif number == errno.EACCES:
            cause = "permission denied; join the group dialout"
        else:
            cause = os.strerror(number) if number else "it is gone, is no serial port, or is not at that rate"
        raise OSError(number, cause) from None


class _Serial:
    def __init__(self, device: str, baud: int) -> None:
        import serial

        with _explained():
            self._serial = serial.Serial(device, baud, timeout=WAIT_S, write_timeout=CONNECT_S)

    def read(self) -> bytes:
        with _explained():
            return bytes(self._serial.read(max(1, self._serial.in_waiting)))

    def write(self, data: bytes) -> None:
        with _explained():
            self._serial.write(data)

    def close(self) -> None:
        with _explained():
            self._serial.close()


def open_port(source: PortName, attempt: int, bauds: Sequence[int]) -> Port:
    """A serial port whose rate is unknown is opened at another one on each attempt."""
    if source.kind == "serial":
        return _Serial(source.name, source.number or bauds[attempt % len(bauds)])
    address = source.name.strip("[]"), source.number or NMEA_PORT
    if source.kind == "udp":
        sock = socket.socket(socket.AF_INET6 if ":" in source.name else socket.AF_INET, socket.SOCK_DGRAM)
    else:
        sock = socket.create_connection(address, CONNECT_S)
    try:
        if source.kind == "udp":
            sock.bind(address)
        elif source.kind == "gpsd":
            sock.sendall(b'?WATCH={"enable":true,"json":true,"nmea":true}\n')
    except OSError:
        sock.close()
        raise
    return _Socket(sock)
