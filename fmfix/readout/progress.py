"""A progress bar or a status line on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the share done."""
    if not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    # Results that go to a pipe must not be drawn above the bar.
    with Progress(
        console=Console(stderr=True, soft_wrap=True), transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        task = bar.add_task(title, total=1.0)
        yield lambda share: bar.update(task, completed=share)


@contextmanager
def status_line(text_of: Callable[[], str]) -> Iterator[Callable[[], None]]:
    """Gives a function to call often. A terminal's line is rewritten each second; a log gets one a minute."""
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    every_s = 1.0 if sys.stderr.isatty() else 60.0
    due_s = time.monotonic() + every_s
    live = Live(console=Console(stderr=True, soft_wrap=True), auto_refresh=False, transient=True)

    def update() -> None:
        nonlocal due_s
        if time.monotonic() < due_s:
            return
        due_s = time.monotonic() + every_s
        if live.is_started:
            live.update(Text(text_of()), refresh=True)
        else:
            print(text_of(), file=sys.stderr, flush=True)

    with live if sys.stderr.isatty() else nullcontext():
        yield update
