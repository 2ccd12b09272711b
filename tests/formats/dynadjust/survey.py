"""A simulated survey with all twenty types, computed in geocentric space, and its DNA and DynaML files."""

import numpy as np
import pyproj

SECOND = np.radians(1 / 3600)
GEOD = pyproj.Geod(ellps="GRS80")
# Latitude, longitude, height above the geoid; N, ξ and η. They lie on both sides of a UTM zone's edge.
TRUTH = {
    "A": (-36.5, 143.98, 300.0, 8.0, 6.0, -9.0),
    "HILL 2": (-36.47, 144.02, 420.0, 8.2, -4.0, 12.0),
    "C": (-36.53, 144.03, 150.0, 8.1, 3.0, 5.0),
    "04": (-36.54, 143.97, 210.0, 7.9, -8.0, 2.0),
}
A, B, C, D = TRUTH
_CARTESIAN = pyproj.Transformer.from_pipeline("+proj=cart +ellps=GRS80")
COVARIANCE = (lambda root: 1e-5 * root @ root.T)(np.eye(6) + 0.2 * np.random.default_rng(0).normal(size=(6, 6)))


def xyz(name, height=None):
    latitude, longitude, above, geoid = TRUTH[name][:4]
    return np.array(_CARTESIAN.transform(longitude, latitude, above + geoid if height is None else height))


def astronomic(name):
    latitude, longitude, _, _, xi, eta = TRUTH[name]
    return latitude + xi / 3600, longitude + eta / 3600 / np.cos(np.radians(latitude))


def horizon(latitude, longitude):
    """Rows north, east and up."""
    (sin, sine), (cos, cosine) = np.sin(np.radians([latitude, longitude])), np.cos(np.radians([latitude, longitude]))
    return np.array([[-sin * cosine, -sin * sine, cos], [-sine, cosine, 0], [cos * cosine, cos * sine, sin]])


def sight(station, target, heights=(0, 0), vertical=astronomic):
    """The azimuth and the zenith angle in degrees, and the length."""
    ends = [
        xyz(name) + lift * horizon(*astronomic(name))[2] for name, lift in zip((station, target), heights, strict=True)
    ]
    north, east, up = horizon(*vertical(station)) @ (ends[1] - ends[0])
    length = np.linalg.norm([north, east, up])
    return np.degrees(np.arctan2(east, north)) % 360, np.degrees(np.arccos(up / length)), length


def geodesic(first, second):
    return GEOD.inv(*TRUTH[first][1::-1], *TRUTH[second][1::-1])[2]


def parts(degrees, digits):
    whole, fraction = divmod(round(abs(degrees) * 3600 * 10**digits), 10**digits)
    return f"{'-' * (degrees < 0)}{whole // 3600}", f"{whole // 60 % 60:02}", f"{whole % 60:02}.{fraction:0{digits}}"


def packed(degrees):
    whole, minutes, seconds = parts(float(degrees), 5)
    return f"{whole}.{minutes}{seconds.replace('.', '')}"


def station(name, letters, kind, zone=55):
    latitude, longitude, height, geoid = TRUTH[name][:4]
    if kind == "XYZ":
        return name, letters, kind, [f"{value:.4f}" for value in xyz(name)], ""
    if kind == "UTM":
        plane = pyproj.Proj(proj="utm", zone=zone, south=True, ellps="GRS80")(longitude, latitude)
        return name, letters, kind, [f"{value:.4f}" for value in (*plane, height)], str(zone)
    return name, letters, kind, [packed(latitude), packed(longitude), f"{height + geoid * (kind == 'LLh'):.4f}"], ""


STATIONS = [station(A, "CCC", "LLH"), station(B, "FFF", "UTM"), station(C, "FFF", "XYZ"), station(D, "FFF", "LLh")]
LIFTS = (1.6, 2.1)
SINGLES = [  # type, stations, value in degrees or metres, sigma, heights
    ("A", (A, B, C), sight(A, C)[0] - sight(A, B)[0], 1.5, ()),
    ("B", (B, D), sight(B, D, vertical=lambda name: TRUTH[name][:2])[0], 1.0, ()),
    ("C", (A, C), np.linalg.norm(xyz(A, 0) - xyz(C, 0)), 0.005, ()),
    ("E", (B, D), geodesic(B, D), 0.005, ()),
    ("H", (B,), 420.0, 0.01, ()),
    ("I", (B,), astronomic(B)[0], 0.3, ()),
    ("J", (B,), astronomic(B)[1], 0.3, ()),
    ("K", (B, C), sight(B, C)[0], 1.0, ()),
    ("L", (A, C), -150.0, 0.003, ()),
    ("M", (C, D), geodesic(C, D) * (1 + 8.0 / 6_371_900), 0.005, ()),
    ("P", (C,), TRUTH[C][0], 0.001, ()),
    ("Q", (C,), TRUTH[C][1], 0.001, ()),
    ("R", (D,), 217.9, 0.01, ()),
    ("S", (A, B), sight(A, B, LIFTS)[2], 0.004, LIFTS),
    ("V", (A, B), sight(A, B, LIFTS)[1], 2.0, LIFTS),
    ("Z", (D, C), 90 - sight(D, C, LIFTS)[1], 2.0, LIFTS),  # between -1° and 0
]
SETS = [(A, [(target, (sight(A, target)[0] - zero) % 360) for target in (B, C, D)]) for zero in (10, 130)]
CLUSTERS = [  # type, members, covariance
    ("G", [(A, D)], COVARIANCE[:3, :3]),
    ("X", [(A, B), (C, D)], COVARIANCE),
    ("Y", [(B,), (C,)], COVARIANCE),
]
GEO = "# DNA geoid file.\n" + "".join(
    f"{name:40}{n:10.3f}{xi:19.3f}{eta:10.3f}\n" for name, (*_, n, xi, eta) in TRUTH.items()
)


def value_of(names):
    return xyz(names[0]) if len(names) == 1 else xyz(names[1]) - xyz(names[0])


class Dna:
    """Writes one version's columns."""

    def __init__(self, version="3.01", frame="GDA2020", epoch="01.01.2020"):
        self.version, self.label = version, f"{frame:>14}{epoch:>14}"
        self.name, self.coordinate, self.gnss, self.factors, self.frame = {
            "3.01": (20, 20, (20, 20, 20, 20), (10,) * 4, (20, 20)),
            "3.00": (20, 14, (14, 14, 14, 14), (7,) * 4, (14, 14)),
            "1.00": (10, 14, (14, 11, 11, 11), (14, 11, 11, 11), (10, 10)),
        }[version]

    def file(self, kind, lines):
        header = [] if self.version == "1.00" else [f"!#=DNA {self.version} {kind}    24.12.2026{self.label}         7"]
        return "\n".join([*header, "* Simulated", *lines, ""])

    def stn(self, stations=STATIONS):
        return self.file(
            "STN",
            [
                f"{name:{self.name}}{letters:3} {kind}{self.right(values, [self.coordinate] * 3)}{zone:>3} a mark"
                for name, letters, kind, values, zone in stations
            ],
        )

    def msr(self):
        lines = [self.single(*single) for single in SINGLES]
        for at, ((first, reading), *others) in SETS:
            lines.append(self.single("D", (at, first, len(others)), reading, 1.0))
            lines += [self.single("D", ("", "", target), reading, 1.0) for target, reading in others]
        return self.file("MSR", lines + [line for cluster in CLUSTERS for line in self.cluster(*cluster)])

    def right(self, texts, widths):
        return "".join(f"{text:>{width}}" for text, width in zip(texts, widths, strict=False))

    def names(self, letter, names):
        return f"{letter:2}" + "".join(f"{name!s:{self.name}}" for name in (*names, "", "", "")[:3])

    def single(self, letter, names, value, sigma, heights=()):
        is_old = self.version == "1.00"
        if letter[0] in "ABDKVZ":
            text = " " * 14 + self.right(parts(float(value), 3 if is_old else 4), (4, 4, 6) if is_old else (4, 2, 8))
        else:
            text = f"{packed(value) if letter[0] in 'IJPQ' else f'{value:.4f}':>14}{'':14}"
        return f"{self.names(letter, names)}{text}{sigma:9.4f}" + "".join(f"{height:7.3f}" for height in heights)

    def cluster(self, letter, members, covariance, factors=("",) * 4, label=("", ""), kind="XYZ", values=None):
        lines, digits = [], 13 if self.version == "3.01" else 4
        for k, names in enumerate(members):
            count = [] if k or letter[0] == "G" else [kind] * (letter[0] == "Y") + [len(members)]
            extras = "" if k else self.right((*factors, *label), self.factors + self.frame)
            lines.append(self.names(letter, (*names, *count)) + extras)
            value = values[k] if values else [f"{part:.4f}" for part in value_of(names)]
            for other, row in np.ndindex(len(members), 3):
                entries = covariance[3 * k + row, 3 * other : 3 * other + (row + 1 if other == k else 3)]
                texts = [value[row] if other == k else "", *(f"{entry:.{digits}e}" for entry in entries)]
                lines += [self.names("", ()) + self.right(texts, self.gnss)] * (other >= k)
        return lines


def tags(**children):
    return "".join(f"<{tag}>{text}</{tag}>" for tag, text in children.items())


def dynaml():
    records = [
        tags(DnaStation=tags(Name=name, Constraints=letters, Type=kind, StationCoord=place))
        for name, letters, kind, (x, y, z), zone in STATIONS
        for place in [tags(Name=name, XAxis=x, YAxis=y, Height=z, HemisphereZone=zone)]
    ]
    measurements = []

    def ends(names):
        return tags(**dict(zip(("First", "Second", "Third"), names, strict=False)))

    for letter, names, value, sigma, heights in SINGLES:
        text = packed(value) if letter in "ABIJKPQVZ" else f"{value:.4f}"
        lifts = tags(**dict(zip(("InstHeight", "TargHeight"), heights, strict=False)))
        measurements.append(tags(Type=letter, Ignore="") + ends(names) + tags(Value=text, StdDev=sigma) + lifts)
    for at, ((first, reading), *others) in SETS:
        further = "".join(tags(Directions=tags(Target=to, Value=packed(value), StdDev=1)) for to, value in others)
        measurements.append(tags(Type="D", First=at, Second=first, Value=packed(reading), StdDev=1, Total=2) + further)
    for letter, members, covariance in CLUSTERS:
        text = tags(Type=letter, Vscale=1, Total=len(members))
        tag, block = ("Clusterpoint", "PointCovariance") if letter == "Y" else ("GPSBaseline", "GPSCovariance")
        for k, names in enumerate(members):
            own = {axis: f"{part:.4f}" for axis, part in zip("XYZ", value_of(names), strict=True)}
            rows = covariance[3 * k : 3 * k + 3, 3 * k :]
            own |= {f"Sigma{'XYZ'[i]}{'XYZ'[j]}": rows[i, j] for i, j in np.ndindex(3, 3) if i <= j}
            if rows.shape[1] > 3:
                own[block] = tags(**{f"m{i + 1}{j + 1}": rows[i, 3 + j] for i, j in np.ndindex(3, 3)})
            text += ends(names) + tags(**{tag: tags(**own)})
        measurements.append(text)
    records += [tags(DnaMeasurement=text) for text in measurements]
    return "\n".join(['<?xml version="1.0"?>', '<DnaXmlFormat type="Combined File">', *records, "</DnaXmlFormat>"])
