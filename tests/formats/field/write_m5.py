"""The simulated survey as M5."""

import math

from tests.formats.field.survey import packed


def line(kind, text="", *values):
    parts = [f"{tag:2} {number:>14} {unit:4}" for tag, number, unit in values] + [" " * 22] * 3
    return f"For M5|Adr 00001|{kind:3} {text:27}|{'|'.join(parts[:3])}| \n"


def point(name, *values, code=""):
    return line("PI1", f"{code:>15}{name:>12}", *values)


def metres(tag, value, digits=3):
    return tag, f"{value:.{digits}f}", "m"


def total_station(set_ups):
    """The instrument's height comes only after its stationing."""
    text = line("TI", "START") + line("TI", "", ("20", 1, ""), ("21", 11, ""), ("22", 16, "")) + line("TI", "END")
    for station in set_ups:
        text += line("TI", "KN STAT") + point(station.name, metres("Y", 0), metres("X", 0), code="S")
        text += line("TI", "", ("Om", packed(math.pi / 3), "DMS")) + line("TI", "POLAR")
        for shot in station.shots:
            text += line("TI", "INPUT", metres("th", shot.target_height), metres("ih", station.instrument_height))
            angles = ("Hz", packed(shot.horizontal), "DMS"), ("V1", packed(shot.zenith), "DMS")
            text += point(shot.target, metres("SD", shot.slope), *angles)
    return text


def levelling(lines):
    """With a rejected foresight in every set-up."""
    text = ""
    for number, own_line in enumerate(lines, 1):

        def record(name, *values, code="", number=number):
            return line("KD1", f"{name:>8}{code:5}{'':9}1{number:4}", *values)

        def staff(tag, sight, *more, record=record):
            return record(sight.point, metres(tag, sight.reading, 4), metres("HD", sight.distance, 2), *more)

        height = 0.0
        text += line("TO", f"Start-Line         BF  {number:4}") + record(own_line[0].back.point, metres("Z", height))
        for own in own_line:
            text += staff("Rb", own.back) + record("X", metres("Rf", 1.0), code="#####")
            axis = height + own.back.reading
            text += "".join(staff("Rz", sight, metres("Z", axis - sight.reading, 4)) for sight in own.intermediate)
            text += staff("Rf", own.fore) + record(own.fore.point, metres("Z", height := axis - own.fore.reading, 4))
        text += record(own.fore.point, metres("Sh", height, 4)) + line("TO", "End-Line")
    return text
