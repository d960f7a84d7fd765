"""The dongle behind the stand-in driver: air.py SOCKET SCENARIO ROLE. Killing it unplugs it."""

import socket
import struct
import sys
import threading
from contextlib import suppress
from pathlib import Path

from fmfix.files.scenario import read_scenario
from hardware.sim.sources import SimulatedTuner

STRONG_DB = 12  # the antenna clips the converter at the first gain that fmfix tries
START, FREQUENCY, GAIN, BIAS_TEE = range(4)


def stream(bus, tuner):
    with suppress(OSError):
        while True:
            if delivery := tuner.read(0.1):
                bus.sendall(delivery.iq.tobytes())


def play(bus, scenario, role):
    tuner, state = None, {FREQUENCY: 80_000_000, GAIN: 0}
    with bus, suppress(OSError):
        while message := bus.recv(8, socket.MSG_WAITALL):
            code, state[code] = struct.unpack("ii", message)
            if code == BIAS_TEE:
                print("bias tee", state[code], flush=True)
            if code == START:
                tuner = SimulatedTuner(scenario, role)
            if tuner:
                tuner.tune(float(state[FREQUENCY]), state[GAIN] / 10 + STRONG_DB)
            if code == START:
                threading.Thread(target=stream, args=(bus, tuner), daemon=True).start()


if __name__ == "__main__":
    path, scenario, role = sys.argv[1], read_scenario(Path(sys.argv[2])), sys.argv[3]
    with socket.create_server(path, family=socket.AF_UNIX) as server:
        print("plugged in", flush=True)
        while True:
            play(server.accept()[0], scenario, role)
