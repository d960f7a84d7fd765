"""fmfix service: the systemd unit that keeps one command running."""

import getpass
import logging
import os
import re
import subprocess
import sys
from argparse import REMAINDER, ArgumentParser, ArgumentTypeError, Namespace
from itertools import dropwhile
from pathlib import Path

from fmfix.cli.parser import make_parser
from fmfix.files.writing import write_whole
from hardware.errors import InputError

log = logging.getLogger(__name__)

UNITS = Path("/etc/systemd/system")
GROUPS = ("plugdev", "dialout")  # which may open a dongle and a serial port
UNIT = """\
[Unit]
Description=fmfix {title}
# It waits for no network or device, and never gives up, since each may come late.
StartLimitIntervalSec=0

[Service]
User={user}
SupplementaryGroups={groups}
WorkingDirectory={folder}
ExecStart={command}
# A line for each fix would wear a memory card out. The messages go to the journal.
StandardOutput=null
StandardError=journal
# Exit 1 only means that there was no fix.
SuccessExitStatus=1
Restart=always
RestartSec=1

[Install]
WantedBy=multi-user.target
"""


def _unit_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}", text):
        raise ArgumentTypeError(f"{text!r} also names a file; use letters, digits and hyphens")
    return text.removesuffix(".service")


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--install",
        action="store_true",
        help="install and start it, in place of printing it; this needs sudo",
    )
    add(
        "--name",
        type=_unit_name,
        help="the unit's name (default fmfix-mobile, fmfix-reference or fmfix-serve)",
    )
    add(
        "line",
        nargs=REMAINDER,
        metavar="receive|serve ...",
        help="the command, as you would run it in this folder",
    )


def _quoted(word: str) -> str:
    """systemd reads % and $ itself, even within quotes."""
    word = word.replace("%", "%%").replace("$", "$$")
    return word if re.fullmatch(r"[\w@%$+=:,./-]+", word) else '"' + re.sub(r'(["\\])', r"\\\1", word) + '"'


def _groups() -> list[str]:
    """A unit that names a group which this host lacks would not start."""
    if os.name != "posix":
        return []
    import grp

    return [group.gr_name for group in grp.getgrall() if group.gr_name in GROUPS]


def _install(name: str, unit: str) -> None:
    if not os.access(UNITS, os.W_OK):
        raise InputError(f'{UNITS}: cannot be written; run: sudo "$(which fmfix)" service --install ...')
    write_whole({UNITS / f"{name}.service": unit})
    for action in (["daemon-reload"], ["enable", name], ["restart", name]):
        done = subprocess.run(["systemctl", *action], capture_output=True, text=True, check=False)
        if done.returncode:
            raise InputError(
                f"systemctl {action[0]}: {' '.join(done.stderr.split())}; the unit is in {UNITS}"
            )
    log.info("%s runs now, and at every start. journalctl -u %s shows its messages", name, name)


def run(args: Namespace) -> int:
    line, folder = list(dropwhile(lambda word: word in ("--", "fmfix"), args.line)), str(Path.cwd())
    if line[:1] not in (["receive"], ["serve"]):
        raise InputError(
            "service: needs a command; write it like fmfix service receive mobile --invitation FILE"
        )
    if not all(word.isprintable() for word in (*line, folder)):
        raise InputError("service: the command or this folder's name holds a control character; remove it")
    wanted = make_parser().parse_args(line)
    # Else the unit would fail every second, and nobody would be there to see it.
    for path in (*(getattr(wanted, "invitation", None) or ()), getattr(wanted, "site", None), wanted.roads):
        if path and not path.is_file():
            raise InputError(f"{path}: no such file; run this in the folder in which the command works")
    role = getattr(wanted, "role", "serve")
    unit = UNIT.format(
        title=role,
        user=os.environ.get("SUDO_USER") or getpass.getuser(),
        groups=" ".join(_groups()),
        folder=folder.replace("%", "%%"),
        command=" ".join(map(_quoted, (sys.executable, "-P", "-m", "fmfix", *line))),
    )
    if args.install:
        _install(args.name or f"fmfix-{role}", unit)
    else:
        print(unit, end="")
    return 0
