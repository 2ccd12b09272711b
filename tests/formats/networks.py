"""Plain views of a network that was read, and damage for its files."""

import numpy as np
from hypothesis import strategies as st

import geojax as gj
from geojax.network.snapshot import snapshot_of


def read_texts(folder, texts, **options):
    """Save texts or bytes by name, and return the snapshot of reading them all."""
    for name, text in texts.items():
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return snapshot_of(gj.read(*(folder / name for name in texts), **options))


def covariance_of(snapshot):
    """The full matrix of the rows."""
    matrix = np.diag(
        (snapshot.rows.sigma + snapshot.rows.proportional * np.abs(np.nan_to_num(snapshot.rows.value))) ** 2
    )
    for stack in snapshot.correlations:
        for rows, block in zip(stack.rows, stack.covariance, strict=True):
            matrix[np.ix_(rows, rows)] = block
    return matrix


def types_of(snapshot):
    """Each row's type."""
    return [snapshot.batches[number].kind.name for number in snapshot.addresses[:, 0]]


def misclosures(snapshot, truth):
    """Computed minus observed at the true coordinates, with every parameter 0."""
    result = np.full(snapshot.row_count, np.nan)
    for batch in snapshot.batches:
        kind = batch.kind
        for position, rows in enumerate(batch.rows):
            arguments = {argument.name: 0.0 for argument in kind.parameters}
            for argument, point in zip(kind.points, batch.points[position], strict=True):
                arguments[argument.name] = np.array(truth[snapshot.points.ids[point]], float)[
                    list(argument.axes)
                ].squeeze()
            for argument, given in zip(kind.constants, batch.constants, strict=True):
                if not np.isnan(given[position]):
                    arguments[argument.name] = given[position]
            difference = np.asarray(kind(**arguments)) - snapshot.rows.value[rows]
            result[rows] = np.angle(np.exp(1j * difference)) if kind.quantity == gj.ANGLE else difference
    return result


@st.composite
def damaged(draw, text, words):
    """The text's bytes, with up to three cuts, insertions, moved lines or replaced values."""
    data = text.encode()
    for _ in range(draw(st.integers(1, 3))):
        random = draw(st.randoms(use_true_random=True))
        at, word = random.randrange(len(data) + 1), random.choice(words).encode()
        lines, quoted = data.split(b"\n"), data.split(b'"')
        lines.insert(random.randrange(len(lines)), random.choice(lines))
        quoted[min(random.randrange(len(quoted)) | 1, len(quoted) - 1)] = word
        data = random.choice(
            [
                data[:at] + data[at + random.randrange(1, 30) :],
                data[:at] + word + data[at + len(word) :],
                data[:at] + random.randbytes(2) + data[at:],
                b"\n".join(lines),
                b"\n".join(line for line in lines if random.random() > 0.05),
                *[b'"'.join(quoted)] * (4 if len(quoted) > 1 else 0),
            ]
        )
    return data
