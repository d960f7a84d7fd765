"""An RTL-SDR dongle on USB, through pyrtlsdr."""

import ctypes
import threading
from contextlib import ExitStack, closing, suppress

from hardware.errors import DeviceError, InputError
from hardware.source import SETTLE_S, Delivery
from hardware.tuners import usb
from hardware.tuners.rtl2832 import FILTER_WIDTH, FIXED_IF_GAIN, Backlog, true_rate_hz
from hardware.tuners.usb import Remarks, load

BUFFER_BYTES = 32_768  # 7 ms: a retune's place is known only to within a buffer
BUFFERS = 64  # in the driver: 0.4 s for which Python may be busy
CHIPS = {1: "E4000", 2: "FC0012", 3: "FC0013", 4: "FC2580", 5: "R820T", 6: "R828D", 7: "R828D"}
# A Blog V4 or V4L needs a library that knows that its tuner runs on the chip's crystal, not on 16 MHz.
SPECIAL = "V4"


class Dongle:
    """A Tuner. With `counter`, the chip sends a count in place of samples, which shows every loss."""

    guard_s = SETTLE_S + 0.005

    def __init__(self, choice: str, rate_hz: float, bias_tee: bool = False, counter: bool = False) -> None:
        self.rate_hz, self._library = true_rate_hz(rate_hz), load()
        self._name, self._bias_tee = f"rtlsdr:{choice or 0}", bias_tee
        self._gain_db: float | None = None
        with ExitStack() as undo:
            self._remarks = undo.enter_context(closing(Remarks()))
            found = usb.plugged(self._library)
            index = usb.choose(choice, found)
            try:
                self._sdr = sdr = self._library.device(
                    index, test_mode_enabled=counter, dithering_enabled=False
                )
                undo.callback(sdr.close)
                self.chip = CHIPS.get(sdr.get_tuner_type(), "")
                self._check_known(found[index].product or "")
                self._set_up(rate_hz)
            except OSError as error:
                raise usb.explained(self._name, error) from None
            undo.pop_all()
        self.driver = f"{self._library.name} with an {self.chip}"
        self.gains_db: tuple[float, ...] = tuple(sdr.valid_gains_db)
        # pyrtlsdr frees the device on any failure, even while the other thread is using it.
        self._release, sdr.close = sdr.close, lambda: None
        sdr.DEFAULT_ASYNC_BUF_NUMBER = BUFFERS
        self._stopped = f"{self._name}: the dongle is unplugged or has stopped; replug it"
        self._backlog = Backlog(self.rate_hz, BUFFER_BYTES, self._stopped)
        self._reader = threading.Thread(target=self._stream, daemon=True)
        self._reader.start()

    def _check_known(self, product: str) -> None:
        said, chip_hz, tuner_hz = self._remarks.drain(), ctypes.c_uint(), ctypes.c_uint()
        self._call(self._library.functions.rtlsdr_get_xtal_freq(self._sdr.dev_p, chip_hz, tuner_hz))
        # Only an R828D has a crystal to tell by. Of the V4L, there is only what the library said.
        known = tuner_hz.value == chip_hz.value and (self.chip == "R828D" or SPECIAL in said)
        if not self.chip or (SPECIAL in product and not known):
            remedy = (
                "install Osmocom's librtlsdr 2.0.3 or newer, and run: pip uninstall pyrtlsdrlib"
                if self._library.is_fork or product != "Blog V4"
                else "install a newer one, or run in fmfix's environment: pip install pyrtlsdrlib"
            )
            raise InputError(
                f"{self._name}: {self._library.name} does not know this dongle ({product}); {remedy}"
            )

    def _set_up(self, rate_hz: float) -> None:
        sdr, functions = self._sdr, self._library.functions
        sdr.set_sample_rate(round(rate_hz))
        sdr.set_manual_gain_enabled(True)
        if self._library.is_fork and self.chip.startswith("R8"):
            self._call(functions.rtlsdr_set_tuner_if_mode(sdr.dev_p, FIXED_IF_GAIN))
            self._call(functions.rtlsdr_set_tuner_bandwidth(sdr.dev_p, round(FILTER_WIDTH * rate_hz)))
        if self._bias_tee:
            sdr.set_bias_tee(True)

    @staticmethod
    def _call(result: int) -> None:
        if result < 0:
            raise OSError(result, "the tuner refused a setting")

    def _stream(self) -> None:
        with suppress(OSError):
            self._sdr.read_bytes_async(lambda buffer, _: self._backlog.put(bytes(buffer)), BUFFER_BYTES)
        self._backlog.ended = True

    def tune(self, centre_hz: float, gain_db: float) -> None:
        """Returns when the last control transfer has ended, however slow the host is."""
        try:
            if gain_db != self._gain_db:
                # pyrtlsdr would set the gain mode again too, which doubles the transfers.
                self._call(
                    self._library.functions.rtlsdr_set_tuner_gain(self._sdr.dev_p, round(10 * gain_db))
                )
                self._gain_db = gain_db
            self._sdr.set_center_freq(round(centre_hz))
        except OSError:
            raise DeviceError(self._stopped) from None

    def read(self, timeout_s: float) -> Delivery | None:
        self._remarks.drain()
        return self._backlog.get(timeout_s)

    def close(self) -> None:
        with closing(self._remarks):
            for _ in range(20):  # a cancel that comes before the stream has begun is ignored
                if not self._reader.is_alive():
                    if self._bias_tee:
                        with suppress(OSError):
                            self._sdr.set_bias_tee(False)
                    self._release()
                    return
                with suppress(OSError):
                    self._sdr.cancel_read_async()
                self._reader.join(0.1)
