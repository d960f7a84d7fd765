"""Write a benchmark's table into its place in a doc."""

import os
import platform
import re
from pathlib import Path

DOCS = Path(__file__).parent.parent / "docs"


def hardware():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{found[1] if found else platform.machine()}, {os.cpu_count()} cores, Python"
        f" {platform.python_version()}"
    )


def show(header, rows, note=""):
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    print(text := "\n".join(lines) + (f"\n\n{note}" if note else ""), end="\n\n", flush=True)
    return text


def publish(doc, name, header, rows, note=""):
    """Replaces what stands between <!-- name --> and <!-- /name -->."""
    text = show(header, rows, note)
    path = DOCS / doc
    before, opening, rest = path.read_text("utf-8").partition(f"<!-- {name} -->")
    _, closing, after = rest.partition(f"<!-- /{name} -->")
    if not closing:
        raise SystemExit(f"{path} has no place for the table {name}")
    path.write_text(f"{before}{opening}\n{text}\n{closing}{after}", "utf-8")


def main(parts):
    """Runs the parts named on the command line, or all."""
    import argparse

    parser = argparse.ArgumentParser()
    by_name = {part.__name__: part for part in parts}
    parser.add_argument("parts", nargs="*", help=", ".join(by_name))
    for name in parser.parse_args().parts or by_name:
        by_name[name]()
