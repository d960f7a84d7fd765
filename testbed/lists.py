"""Made-up station lists of made-up cities."""

from collections.abc import Iterator

import numpy as np

from fmfix.files.list_columns import BEARINGS
from hardware.sim.route import shifted

CENTRE = (35.0, -100.0)


def _masts(rng: np.random.Generator) -> Iterator[tuple[str, complex, float, float, int]]:
    """Each mast's name, place, height above the terrain, power in kW, and number of programmes."""
    for kind, count, ranges_km, heights_m, powers_kw, most in (
        ("Main", int(rng.integers(4, 7)), (14, 45), (150, 350), (4, 80), (3, 7)),
        ("Local", int(rng.integers(10, 18)), (4, 25), (30, 90), (0.03, 1.5), (1, 3)),
        ("Far", 20, (55, 150), (150, 400), (5, 150), (3, 6)),
    ):
        for k in range(count):
            place_m = 1e3 * rng.uniform(*ranges_km) * np.exp(2j * np.pi * (k + rng.uniform(0, 1.5)) / count)
            power_kw = float(np.exp(rng.uniform(*np.log(powers_kw))))
            yield (
                f"{kind} {k + 1}",
                place_m,
                round(rng.uniform(*heights_m)),
                power_kw,
                int(rng.integers(*most)),
            )


def made_up_list(seed: int) -> str:
    """As CSV. Near stations keep 200 kHz apart, and far ones fall where they may."""
    rng, taken = np.random.default_rng([seed, 8]), list[int]()
    lines = [",".join(["name,frequency_mhz,lat,lon,height_m,haat_m,erp_kw", *BEARINGS])]
    for mast, place_m, haat_m, power_kw, programmes in _masts(rng):
        lat, lon = shifted(*CENTRE, place_m.real, place_m.imag)
        back = (1 - np.cos(np.radians(np.array(BEARINGS, float)) - rng.uniform(0, 2 * np.pi))) / 2
        pattern_db = rng.uniform(6, 25) * back**2 * (rng.uniform() < 0.4)
        for letter in "ABCDEF"[:programmes]:
            free = [c for c in range(877, 1080) if "Far" in mast or all(abs(c - t) > 1 for t in taken)]
            taken.append(channel := int(rng.choice(free)))
            cells = f"{mast}{letter},{channel / 10},{lat:.5f},{lon:.5f},{haat_m + 10},{haat_m},{power_kw:.3g}"
            lines.append(
                ",".join([cells, *(f"{loss_db:.0f}" * (loss_db > 0.5) for loss_db in pattern_db.tolist())])
            )
    return "\n".join(lines) + "\n"
