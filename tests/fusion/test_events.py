import pytest

from receiver.coding.frame import CodedVisit, VisitHeader, end_time_s


@pytest.mark.parametrize(("time_s", "expected_s"), [(100.0, 100.25), (None, 2.25)], ids=["dated", "undated"])
def test_a_signal_ends_by_its_date_or_else_by_its_count_of_samples(time_s, expected_s):
    header = VisitHeader(
        receiver="r", run=0, centre_hz=1e8, rate_hz=4e5, index=800_000, count=100_000, time_s=time_s, tuning=0
    )
    assert end_time_s(CodedVisit(header, ())) == expected_s
