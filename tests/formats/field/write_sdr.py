"""The simulated survey as Sokkia's SDR."""

import geojax as gj


def written(set_ups, version, ids, numbers, options, unit):
    text = f"00NM{version:20}11-FEB-26 13:37 {options}\n10NM{'simulated':16}121111\n13NMa note\n"
    for station in set_ups:
        text += f"02TP{station.name:>{ids}}{'':{3 * numbers}}{station.instrument_height:<{numbers}.3f}\n"
        for shot in station.shots:
            values = "".join(f"{v:<{numbers}.6f}" for v in (shot.slope, shot.zenith / unit, shot.horizontal / unit))
            text += (
                f"03NM{shot.target_height:.3f}\n09F{shot.face}{station.name:>{ids}}{shot.target:>{ids}}{values}peg\n"
            )
    return text


def total_station_33(set_ups):
    """In gon, and framed by the bytes 02 and 03."""
    return f"\x02\n{written(set_ups, 'SDR33 V04-04.02', 16, 16, '213111', gj.GON)}\x0300000\n"


def total_station_20(set_ups):
    """In degrees, which fill their fields."""
    return written(set_ups, "SDR20     V03-05", 4, 10, "113111", gj.DEG)
