import pytest

from hardware.tuners import usb


@pytest.mark.parametrize(
    ("line", "barred"),
    [
        ("blacklist dvb_usb_rtl28xxu", True),
        ("install dvb-usb-rtl28xxu /bin/true", True),
        ("# blacklist dvb_usb_rtl28xxu", False),
    ],
)
def test_a_barred_kernel_driver_is_recognized(tmp_path, line, barred):
    (tmp_path / "etc/modprobe.d").mkdir(parents=True)
    (tmp_path / "etc/modprobe.d/sdr.conf").write_text(f"{line}\n")
    assert usb.kernel_driver_barred(tmp_path) == barred
