"""Flags that describe a capture whose file does not."""

from argparse import SUPPRESS, ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from fmfix.cli import values
from fmfix.cli.values import hertz
from fmfix.playback.rates import open_checked
from hardware.captures.channels import MOST_CHANNELS
from hardware.captures.description import FORMS, Description
from hardware.captures.recording import Recording

FLAGS: dict[str, dict] = {
    "iq-format": {
        "choices": FORMS,
        "help": "the type of a raw file's samples; those with r are real, not complex",
    },
    "rate": {"type": hertz, "help": "the sample rate, such as 2.4M"},
    "centre": {
        "type": values.centres,
        "metavar": "MHZ",
        "help": "the centre frequency, or A,B for a capture of librtlsdr-2freq",
    },
    "start-time": {
        "type": values.moment,
        "metavar": "TIME",
        "help": "the time of the first sample, in ISO 8601",
    },
    "capture-if": {
        "type": hertz,
        "metavar": "MHZ",
        "help": "for real samples, the IF to which --centre was moved",
    },
    "channels": {
        "type": values.whole(1, MOST_CHANNELS),
        "metavar": "N",
        "help": "how many tuners' samples a raw file holds in turn; FILE#2 chooses the second",
    },
    "swap-iq": {
        "action": "store_true",
        "default": None,
        "help": "swap I and Q, because the spectrum is mirrored",
    },
}


def add_captures(parser: ArgumentParser, *files: str) -> None:
    per_file = (
        f"To describe one file alone, put its name first: --{files[0]}-rate, --{files[1]}-centre."
        if files
        else None
    )
    group = parser.add_argument_group("what a capture's file does not say", per_file)
    for flag, options in FLAGS.items():
        spellings = [flag, "center"] if flag == "centre" else [flag]
        group.add_argument(*(f"--{s}" for s in spellings), **options)
        hidden: dict = options | {"help": SUPPRESS}
        for file in files:
            group.add_argument(*(f"--{file}-{s}" for s in spellings), **hidden)


def description(args: Namespace, file: str = "") -> Description:
    """`file` is the prefix of the flags that hold for this capture alone."""

    def flag(name: str) -> Any:
        own = getattr(args, f"{file}_{name}", None)
        return getattr(args, name) if own is None else own

    centre_hz, second_hz, *_ = *tuple(flag("centre") or []), None, None
    return Description(
        flag("iq_format"),
        flag("rate"),
        centre_hz,
        second_hz,
        flag("start_time"),
        flag("capture_if"),
        flag("swap_iq"),
        channels=flag("channels"),
    )


def capture(args: Namespace, path: Path, file: str = "") -> Recording:
    return open_checked(path, description(args, file))
