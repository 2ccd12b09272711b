"""The simulated survey as Nikon RAW."""

from tests.formats.field.survey import packed

HEADER = "CO,Nikon RAW data format V2.00\nCO,Dist Units: Metres\nCO,Angle Units: DDDMMSS\nCO,Coord Order: NEZ\n"


def total_station(set_ups):
    """The backsight is read as 0, before the circle is set. Both faces are SS records."""
    text = HEADER
    for station in set_ups:
        first, *others = station.shots
        text += f"MP,{station.name},,1.000,1.000,,\n"
        text += f"ST,{station.name},,{first.target},,{station.instrument_height},0.0000,{packed(first.horizontal)}\n"
        text += f"F1,{first.target},{first.target_height},{first.slope},0.0000,{packed(first.zenith)},14:07:22\n"
        text += "*SS,X,1.500,10.000,1.0000,90.0000,14:08:00,\n"
        for shot in others:
            angles = f"{packed(shot.horizontal)},{packed(shot.zenith)}"
            text += f"SS,{shot.target},{shot.target_height},{shot.slope},{angles},14:09:00,peg\n"
    return text
