"""Ask an ELM327 adapter for the car's speed, in a thread of its own. It may come and go."""

import re
import threading
import time
from collections import deque
from contextlib import closing

from fmfix.sensors.clock import FixClock
from fmfix.sensors.ports import Port, PortName, open_port
from fusion.events import WheelSpeed

OBD_PORT = 35000
USUAL_BAUDS = (38400, 9600, 115200)
# Reset, no echo, no headers, and find the car's protocol. An adapter that lacks one answers "?" and goes on.
SETUP = ("ATZ", "ATE0", "ATH0", "ATSP0")
SPEED = "010D"
ANSWER = re.compile(r"410D([0-9A-F]{2})")
PROMPT_S = 3.0
SEARCH_S = 20.0  # the first question makes the adapter try every protocol in turn
SLOWEST_S = 1.0  # an answer that took longer is of an unknown instant
PERIOD_S = 0.2  # asking faster would only load the car's bus
RETRY_S = 1.0
NO_ANSWER = "the car gives no speed; is the ignition on?"


class Elm327:
    """It only ever reads the speed, and writes nothing to the car."""

    def __init__(self, name: PortName, mobile: str, clock: FixClock) -> None:
        self._name = name
        self._mobile = mobile
        self._clock = clock
        self._reports: deque[WheelSpeed] = deque(maxlen=1000)
        self._stop = threading.Event()
        self._lose(f"{name} has not answered yet")
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def new_reports(self) -> list[WheelSpeed]:
        return [self._reports.popleft() for _ in range(len(self._reports))]

    def _lose(self, trouble: str) -> None:
        self._reports.append(WheelSpeed(utc_s=self._clock.utc_s, mobile=self._mobile, trouble=trouble))

    def _run(self) -> None:
        attempt = 0
        while not self._stop.is_set():
            try:
                with closing(open_port(self._name, attempt, USUAL_BAUDS)) as port:
                    attempt += 1
                    for command in SETUP:
                        self._ask(port, command)
                    attempt -= 1  # this rate is right
                    self._poll(port)
            except OSError as error:
                self._lose(f"{self._name} cannot be read ({error.strerror or 'it is gone'})")
                self._stop.wait(RETRY_S)

    def _poll(self, port: Port) -> None:
        """Until stopped, or until the car no longer answers and the adapter must search again."""
        answered_s, patience_s = time.perf_counter(), SEARCH_S
        while not self._stop.is_set():
            asked_s = time.perf_counter()
            # Several control units may each answer. The first is the engine's.
            found = ANSWER.search(self._ask(port, SPEED, patience_s).replace(" ", ""))
            taken_s = time.perf_counter() - asked_s
            if found:
                answered_s, patience_s = time.perf_counter(), PROMPT_S
                if taken_s < SLOWEST_S:
                    utc_s, speed_m_s = round(self._clock.utc_s - taken_s / 2, 3), int(found[1], 16) / 3.6
                    self._reports.append(WheelSpeed(utc_s=utc_s, mobile=self._mobile, speed_m_s=speed_m_s))
            else:
                self._lose(NO_ANSWER)
                if time.perf_counter() - answered_s > SEARCH_S:
                    return
            self._stop.wait(max(0.0, PERIOD_S - taken_s))

    def _ask(self, port: Port, command: str, patience_s: float = PROMPT_S) -> str:
        """Returns all that comes before the next prompt."""
        port.write(f"{command}\r".encode())
        answer, until_s = b"", time.perf_counter() + patience_s
        while b">" not in answer:
            if self._stop.is_set() or time.perf_counter() > until_s:
                raise TimeoutError(0, "no ELM327 answers there")
            answer = answer[-1000:] + port.read()
        return answer.decode("latin-1").replace("\0", "").upper()

    def close(self) -> None:
        self._stop.set()
        self._thread.join(1)
