"""Each station's measurements, for other people's programs: observables as CSV, delay profiles as .npz."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from fmfix.files.writing import draft_of
from fmfix.readout.formats import Format, csv_line
from fusion.covariance import DELAYS_M
from fusion.export import Observation
from fusion.ranging.ranger import DelaySpectrum
from fusion.site import Site

COLUMNS = tuple(field.name for field in fields(Observation))


class ObservablesCsv(Format):
    opening = csv_line(COLUMNS)

    def entry(self, fix: Sequence[Observation]) -> str:
        return "".join(csv_line(getattr(row, column) for column in COLUMNS) for row in fix)


class Profiles:
    def __init__(self, site: Site) -> None:
        self._names = {station.frequency_hz: station.name for station in site.stations}
        self._rows: list[tuple[Any, ...]] = []

    def add(self, mobile: str, spectra: Sequence[DelaySpectrum]) -> None:
        for s in spectra:
            power_db = (10 * np.log10(s.power / s.power.max())).astype(np.float32)
            self._rows.append((mobile, self._names[s.station_hz], s.at_s, s.first_path_m, power_db))

    def write(self, path: Path) -> None:
        names = "mobile", "station", "elapsed_s", "first_path_m", "power_db"
        arrays: dict[str, Any] = {
            name: np.array([row[k] for row in self._rows]) for k, name in enumerate(names)
        }
        with draft_of(path) as draft, draft.open("wb") as file:
            np.savez_compressed(file, version=1, delay_m=DELAYS_M, **arrays)
