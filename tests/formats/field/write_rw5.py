"""The simulated survey as RW5."""

import geojax as gj
from tests.formats.field.survey import packed


def total_station(set_ups):
    """In US survey feet and packed degrees, with means as comments."""
    text = "JB,NMsimulated,DT01-16-2026,TM04:33:09\nMO,AD0,UN2,SF1.00000000,EC0,EO0.0,AU0\n"
    for station in set_ups:
        text += (
            f'OC,OP{station.name},N 500.0,E 500.0,EL0.0,--nail, 5/8"\nLS,HI{station.instrument_height / gj.USFT:.6f}\n'
        )
        text += f"BK,OP{station.name},BP{station.shots[0].target},BS,BC{packed(station.shots[0].horizontal)}\n"
        for shot in station.shots:
            kind = "BF"[shot.target != station.shots[0].target] + "DR"[shot.face - 1]
            fields = f"OP{station.name},FP{shot.target},AR{packed(shot.horizontal)},ZE{packed(shot.zenith)}"
            text += f"LS,HR{shot.target_height / gj.USFT:.6f}\n--LS,HI9.0,HR9.0\n"
            text += f"{kind},{fields},SD{shot.slope / gj.USFT:.6f},--peg\n"
        text += f"--SS,{fields},SD1.0,--peg\n"
    return text
