import numpy as np

from receiver.gain import WANTED_RMS, GainControl

GAINS_DB = tuple(np.arange(0, 50, 1.5))


def gains_db(levels_db, fixed_db=None):
    """The gain at each visit, two a second. A level of 0 dB is just right for a gain of 30 dB."""
    rng, control, found = np.random.default_rng(0), GainControl(GAINS_DB, fixed_db), []
    for visit, level_db in enumerate(levels_db):
        control.decide(visit / 2)
        counts = rng.normal(128, WANTED_RMS * 10 ** ((level_db + control.gain_db - 30) / 20), (4096, 2))
        control.hear(counts.clip(0, 255).astype(np.uint8))
        found.append(control.gain_db)
    return np.array(found)


def test_the_gain_falls_at_once_and_comes_back_after_two_seconds():
    found = gains_db([0] * 4 + [25] * 8 + [0] * 10)
    assert np.abs(found[7:12] - 5).max() <= 5 and np.abs(found[18:] - 30).max() <= 3


def test_fading_makes_the_gain_no_hunter():
    fading_db = 10 * np.log10(np.random.default_rng(1).gamma(3, 1 / 3, 200))
    assert np.count_nonzero(np.diff(gains_db(fading_db))) <= 4


def test_the_gain_stays_below_the_steps_that_widen_the_filter_unless_it_is_fixed():
    assert gains_db([-30] * 20)[-1] == 43.5
    assert set(gains_db([25] * 5, fixed_db=48)) == {48}
