"""The simulated survey as Trimble's JobXML."""

import geojax as gj

PRISM, PPM = -0.0344, 21.0


def elements(**texts):
    return "".join(f"<{tag}>{text}</{tag}>" for tag, text in texts.items())


def record(kind, id, **texts):
    return f'<{kind}Record ID="{id}">{elements(**texts)}</{kind}Record>\n'


def job(records):
    return f'<?xml version="1.0"?>\n<JOBFile version="6.21">\n<FieldBook>\n{records}</FieldBook>\n</JOBFile>\n'


def total_station(set_ups):
    """Distances are raw, and a target's record comes after the pointing that refers to it."""
    text = record("Atmosphere", "air", PPM=PPM)
    for id, station in enumerate(set_ups):
        height = station.instrument_height
        text += record("Station", id, StationName=station.name, TheodoliteHeight=height, AtmosphereID="air")
        text += record("BackBearing", id, StationRecordID=id)
        for number, shot in enumerate(station.shots):
            circle = elements(
                HorizontalCircle=f"{shot.horizontal / gj.DEG:.10f}",
                VerticalCircle=f"{shot.zenith / gj.DEG:.10f}",
                EDMDistance=f"{shot.slope / (1 + PPM * 1e-6) - PRISM:.8f}",
                Face=f"Face{shot.face}",
            )
            links = {"StationID": id, "BackBearingID": id, "TargetID": f"{id}.{number}"}
            for deleted in ("false", "true")[: 1 + (number == 0)]:
                text += record(
                    "Point", "", Name=shot.target, Method="DirectReading", Deleted=deleted, Circle=circle, **links
                )
            text += record("Target", links["TargetID"], PrismConstant=PRISM, TargetHeight=shot.target_height)
    return job(text)
