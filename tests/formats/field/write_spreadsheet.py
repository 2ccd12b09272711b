"""The simulated survey as a spreadsheet."""

import geojax as gj


def total_station(set_ups):
    """The station and its height stand only in a set-up's first row."""
    text = "Station,HI,Target,HT,Hz [deg],V [deg],SD,Code\n"
    for station in set_ups:
        for number, shot in enumerate(station.shots):
            angles = f"{shot.horizontal / gj.DEG:.8f},{shot.zenith / gj.DEG:.8f}"
            text += "," if number else f"{station.name},{station.instrument_height}"
            text += f",{shot.target},{shot.target_height},{angles},{shot.slope},peg\n"
    return text


def levelling(lines):
    """A level book, with semicolons and decimal commas."""
    rows = [("Point", "BS", "IS", "FS", "BS dist", "FS dist", "Dist")]
    for line in lines:
        rows.append((line[0].back.point, line[0].back.reading, "", "", line[0].back.distance, "", ""))
        for own, following in zip(line, [*line[1:], None], strict=True):
            rows += [(sight.point, "", sight.reading, "", "", "", sight.distance) for sight in own.intermediate]
            reading, distance = (following.back.reading, following.back.distance) if following else ("", "")
            rows.append((own.fore.point, reading, "", own.fore.reading, distance, own.fore.distance, ""))
    return "".join(";".join(map(str, row)).replace(".", ",") + "\n" for row in rows)
