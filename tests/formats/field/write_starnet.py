"""The simulated survey as STAR*NET's data. That is an adjustment's input, so the writer takes the means."""

import math

import numpy as np

import geojax as gj


def total_station(set_ups):
    """In gon, each mean with its total sigma."""
    text = "# simulated\n.UNITS Meters GONS\n.ORDER NE\n.3D\n"
    for station in set_ups:
        text += f"DB {station.name}\n"
        for target in dict.fromkeys(shot.target for shot in station.shots):
            shots = [shot for shot in station.shots if shot.target == target]
            direction = np.angle(sum(np.exp(1j * shot.horizontal) * (3 - 2 * shot.face) for shot in shots))
            zenith = np.mean([min(shot.zenith, math.tau - shot.zenith) for shot in shots])
            slope, both = np.mean([shot.slope for shot in shots]), math.sqrt(2) * gj.MM
            angular = [math.hypot(own * gj.CC, both / slope) / gj.GON * 1000 for own in (5, 7.5)]
            text += f"DM {target} {direction / gj.GON:.7f} {slope:.5f} {zenith / gj.GON:.7f} "
            text += f"{angular[0]:.5f} {math.hypot(2e-3 + 2e-6 * slope, both):.6f} {angular[1]:.5f} "
            text += f"{station.instrument_height}/{max(shot.target_height for shot in shots)} 'peg\n"
        text += "DE\n"
    return text


def levelling(lines):
    text = ""
    for number, line in enumerate(lines):
        for own in line:
            for ahead in (own.fore, *own.intermediate):
                ids = "-".join(
                    f"{end.point}/{number}" if end.point.isdigit() else end.point for end in (own.back, ahead)
                )
                text += f"L {ids} {own.back.reading - ahead.reading:.4f} {own.back.distance + ahead.distance:.2f}\n"
    return text
