"""Which column of a station list holds what, by the headings that regulators and people use."""

import re
import unicodedata
from collections.abc import Mapping

HEIGHTS = ("height_m", "haat_m", "ground_m", "mast_m")
POWERS = tuple(f"erp_{unit}{second}" for unit in ("kw", "w", "dbw") for second in ("", "_2"))
LICENSED = ("licensed_kw", "licensed_kw_2")  # Ofcom's, which stand in where it lists none in use
BEARINGS = [str(bearing_deg) for bearing_deg in range(0, 360, 10)]
NAMEABLE = ("name", "frequency", "lat", "lon", *HEIGHTS, "erp_kw", "erp_w", "erp_dbw", "status", "pi")
_PARTS = {"min": "m|min|minutes", "sec": "s|sec|seconds", "side": "dir|direction|ns|ew|side"}
_METRES = "(?:m|mnpm|mnpt|mnm|metres|meters|ft|feet)?"
_DEGREES = (
    "(?:d|deg|degrees|dms|dd|decimale?|dezimal|grados|graus|gradi|grad|degres"
    "|wgs84|euref(?:fin)?|etrs89|gda\\d+|nad\\d+)?"
)

# For each column its headings, without signs or accents, the likeliest first.
PATTERNS = {
    "name": (
        "name",
        "call(?:sign)?",
        "station(?:name)?",
        "program(?:me)?",
        "(?:nombre|nome|nom)?(?:del?|dela|da|della)?(?:emisora|emissora|emittente|estacion|estacao|stazione|station|radio|programa|programma)",
        "sender(?:name)?|programm(?:name)?|nombre|nome|nom|indicativo|denominazione|entidade|distintivo",
        "transmitter|site(?:name)?|nazwastacji|vysilac",
    ),
    "frequency": (
        "(?:freq|frequency|frequenz|frequence|frecuencia|frequencia|frequenza|frequentie|kmitocet|czestotliwosc)(?:[mk]?hz)?|f?mhz|fkhz|frqassign",
    ),
    "lat": (
        f"(?:lat|latitude|latitud|latitudine|(?:geo(?:gr|grafische)?)?breite(?:ngrad)?|szgeogr|szerokosc(?:geogr(?:aficzna)?)?|zemepisnasirka){_DEGREES}",
    ),
    "lon": (
        f"(?:lon|long|lng|longitude|longitud|longitudine|(?:geo(?:gr|grafische)?)?lae?nge(?:ngrad)?|d[l3]geogr|dlugosc(?:geogr(?:aficzna)?)?|zemepisnadelka){_DEGREES}",
    ),
    **{
        f"{axis}_{part}": (f"{axis}(?:{words})",) for axis in ("lat", "lon") for part, words in _PARTS.items()
    },
    "haat_m": (f"e?haatt?{_METRES}",),
    "ground_m": (
        f"(?:siteht|sitealt(?:itude)?|siteheight|ground(?:lev|level|height|elevation)?|hter|nadmorskavyska|vyskanadmorem){_METRES}",
    ),
    "mast_m": (
        f"inuseaerialht{_METRES}",
        f"(?:aerialht|aerialheight|mast(?:height)?|(?:h|hgt)?agl|hant|vyskaanteny|vyskanadterenem){_METRES}",
        f"(?:altura|altezza|hauteur)(?:antena|antenna|antenne)?{_METRES}|antennenhoe?he{_METRES}",
    ),
    "height_m": (f"(?:height|amsl|altitude|radcenter){_METRES}",),
    "pi": ("(?:rds|code)?pi(?:code|hex)?",),
    "other_pi": ("switchedpi",),
    "status": ("status|estado|situacao|situacion|stato|statut|etat",),
    "datum": ("(?:geodetic|horizontal)?datum|ukladwsp(?:olrzednych)?|crs",),
    "issued": ("datapozwolenia(?:decyzji)?",),
    "identifier": ("identyfikator",),
    "banner": ("banner",),
    "service": ("service",),
}
ALL = (*PATTERNS, *POWERS)
_UNIT = "(kw|dbw|w|watts)?"
_SIDE = "(?:[hv]p?|horizontal|vertical)"
# The headings of one power or of its two polarizations, and the unit where they name none.
POWER_PATTERNS = (
    (f"inuseerp{_SIDE}{_UNIT}", "kw"),  # Ofcom
    (f"erp[hv]av{_UNIT}", "w"),  # ISED
    (f"erp[hv]pk{_UNIT}", "w"),
    (f"transmissionpower(?:erp)?{_UNIT}", "w"),  # Traficom
    (
        f"(?:max|maximum|total)?(?:erp|power|moc|vykon|potencia|potenza|puissance|leistung|par|pra)(?:max)?{_UNIT}|(kw|watts)",
        "kw",
    ),
    (f"(?:licensed|max)?erp{_SIDE}{_UNIT}", "kw"),
)


def _plain(heading: str) -> str:
    """Without accents and signs. A short Polish list may pass for Western text, in which ł turns into 3."""
    heading = re.sub(r"^\s*(\d+)[.,]0+\s*$", r"\1", heading)  # a spreadsheet may save a bearing as 10.0
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", heading.lower().replace("ł", "l")))


def list_columns(cells: list[str], named: Mapping[str, str]) -> list[str | None]:
    """`named` gives some columns by their heading, or by their number from 1."""
    headings, found = [_plain(cell) for cell in cells], list[str | None]([None] * len(cells))

    def free(pattern: str) -> list[tuple[int, re.Match[str]]]:
        return [
            (k, match)
            for k, text in enumerate(headings)
            if not found[k] and (match := re.fullmatch(pattern, text))
        ]

    def claim(column: str, *patterns: str) -> None:
        if column not in (*found, *named) and (matches := next(filter(None, map(free, patterns)), None)):
            found[matches[0][0]] = column

    for column, heading in named.items():
        places = [k for k, text in enumerate(headings) if text == _plain(heading) or heading == str(k + 1)]
        if places:
            found[places[0]] = column
    for column, patterns in PATTERNS.items():
        claim(column, *patterns)
    # ACMA's antenna height is above the ground, as is any that stands beside the ground's own.
    above_ground = "ground_m" in found or bool({"areaserved", "maximumerpw"} & set(headings))
    claim("mast_m" if above_ground else "height_m", f"antennaheight{_METRES}")
    for pattern, usual in POWER_PATTERNS:
        if not set(found) & set(POWERS):
            for second, (k, match) in enumerate(free(pattern)[: 2 if "[hv]" in pattern else 1]):
                unit = next(filter(None, match.groups()), usual).replace("watts", "w")
                found[k] = f"erp_{unit}_2" if second else f"erp_{unit}"
    for column, (k, _) in zip(LICENSED, free(f"licensederp{_SIDE}"), strict=False):
        found[k] = column
    # An antenna's pattern is a run of columns headed 0 to 350, with one run for each power before it.
    starts = [
        k for k, text in enumerate(headings) if text == "0" and headings[k:][: len(BEARINGS)] == BEARINGS
    ]
    for run, k in enumerate(starts):
        found[k : k + len(BEARINGS)] = [f"loss_{run}_{bearing}" for bearing in BEARINGS]
    return found
