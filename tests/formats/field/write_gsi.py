"""The simulated survey as Leica GSI."""

import geojax as gj


def block(width, *words):
    """Each word is its six leading characters, and a whole number or a text."""

    def data(value):
        is_negative = not isinstance(value, str) and value < 0
        return "+-"[is_negative] + str(-value if is_negative else value).rjust(width, "0")

    return "*" * (width == 16) + "".join(f"{head}{data(value)} " for head, value in words) + "\n"


def mm(metres):
    return round(metres * 1000)


def packed(radians):
    minutes, tenths = divmod(round(radians / gj.ARCSEC * 10), 600)
    return (minutes // 60 * 100 + minutes % 60) * 1000 + tenths


def total_station_16(set_ups):
    """In gon, with a code block for each station, and no coordinates."""
    text = []
    for station in set_ups:
        text += (block(16, ("410001", "21"), ("42....", station.name), ("43....", mm(station.instrument_height))),)
        for shot in station.shots:
            angles = ("21.322", round(shot.horizontal / gj.GON * 1e5)), ("22.322", round(shot.zenith / gj.GON * 1e5))
            lengths = ("31..00", mm(shot.slope)), ("87..10", mm(shot.target_height))
            text.append(block(16, ("110002", shot.target), *angles, *lengths))
    return "".join(text)


def total_station_8(set_ups):
    """In degrees, with all stations at the same dummy coordinates, and a target's height only where it changes."""
    text, height = "", None
    for station in set_ups:
        place = ("84..10", 500_000), ("85..10", 500_000), ("86..10", 0)
        text += block(8, ("110001", station.name), *place, ("88..10", mm(station.instrument_height)))
        for shot in station.shots:
            words = [("21.324", packed(shot.horizontal)), ("22.324", packed(shot.zenith)), ("31..00", mm(shot.slope))]
            words += [("87..10", mm(height := shot.target_height))] if shot.target_height != height else []
            text += block(8, ("110002", shot.target), *words)
    return text


def staff(width, index, sight):
    distance, reading = ("32...0", mm(sight.distance)), (f"{index}.08", round(sight.reading * 1e5))
    return block(width, ("110002", sight.point), distance, reading)


def levelling_bffb(lines):
    text = ""
    for line in lines:
        text += block(16, ("410001", "?......2")) + block(16, ("110002", line[0].back.point), ("83..58", 0))
        for own in line:
            text += staff(16, 331, own.back) + staff(16, 332, own.fore) + staff(16, 336, own.fore)
            text += staff(16, 335, own.back) + block(16, ("110003", own.fore.point), ("574..8", 1), ("83..08", 1))
            text += "".join(staff(16, 333, sight) for sight in own.intermediate)
    return text


def levelling_alternating(lines):
    """Every second set-up starts with its foresight, and none has a block of results."""
    text = ""
    for line in lines:
        text += block(8, ("410001", "?......3"))
        for number, own in enumerate(line):
            text += "".join([staff(8, 331, own.back), staff(8, 332, own.fore)][:: -1 if number % 2 else 1])
            text += "".join(staff(8, 333, sight) for sight in own.intermediate)
    return text
