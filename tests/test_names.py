import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_no_two_classes_of_the_product_share_a_name():
    paths = [
        path
        for folder in ("fmfix", "fusion", "receiver", "hardware")
        for path in (ROOT / folder).rglob("*.py")
    ]
    names = Counter(
        name for path in paths for name in re.findall(r"(?m)^class (\w+)", path.read_text("utf-8"))
    )
    assert len(names) > 100 and [name for name, count in names.items() if count > 1] == []
