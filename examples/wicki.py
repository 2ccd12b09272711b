"""F. Wicki (2001): Robuste Schätzverfahren für die Ausgleichung geodätischer Netze. Six gross errors under BIBER."""

import geojax as gj

print("The paper's observations were not published. This network is simulated, with the same shape and errors.")
clean, faulty = gj.demo_network(gross_errors=False), gj.demo_network()
truth = gj.adjust(clean)
plain, robust = gj.adjust(faulty), gj.adjust(faulty, gj.Biber(c=3.5))


def furthest_off(result: gj.Result) -> str:
    """From least squares without the errors."""
    shifts = result.points[["east", "north"]] - truth.points[["east", "north"]]
    return f"{shifts.abs().max().max() / gj.MM:.0f} mm"


errors = (robust.observations["value"] - truth.observations["value"]).abs() > 1e-9
counts = robust.to_dict()["counts"]
for what, ours, paper in [
    ("", "geojax", "paper"),
    ("observations", counts["observations"], 47),
    ("unknowns", counts["unknowns"], 21),
    ("gross errors that BIBER finds", robust.observations["flagged"][errors].sum(), 6),
    ("largest coordinate error, BIBER", furthest_off(robust), "26 mm"),
    ("largest coordinate error, least squares", furthest_off(plain), "448 mm"),
]:
    print(f"{what:42}{ours:>10}{paper:>10}")
