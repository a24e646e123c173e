"""Feed `autoconj.load` altered files: python -m tests.results.fuzz_loader --inputs 100000

A file with damaged bytes must be refused or predict as the original does. A forged file, whose
checksum was redone, must be refused or give a result that works.
"""

import argparse
import collections
import faulthandler
import io
import json
import random
import resource
import signal
import tempfile
from pathlib import Path

import numpy as np

import autoconj
from autoconj.results.storage.archive import DOCUMENT
from tests.results.saved_files import (
    FIXTURES,
    fixture_path,
    npy,
    npy_header,
    pack,
    unpack,
    with_entry,
)

HOSTILE = [
    *(None, True, 0, -1, 2, 10**9, 10**400, 0.5, -1e308, float("nan"), float("inf")),
    *("", "rbf", "sum", "function", "sampled", "softmax", "time", "binary", "\0", "\ud800"),
    *('__import__("os")', "9**9**9**9", "(" * 10_000, "'''\nraise SystemExit\n'''"),
    *([], [[]], [0], [1.0, 2.0], ["a", "a"], [None, None], {}, {"kind": "rbf"}),
    *({"$array": "0.npy"}, {"$array": "../0.npy"}, {"$array": []}),
]
ARRAY_CHANGES = [
    lambda array: npy(np.atleast_1d(array)[:-1]),
    lambda array: npy(np.atleast_1d(array)[..., :1]),
    lambda array: npy(array[None]),
    lambda array: npy(array.T),
    lambda array: npy(-array),
    lambda array: npy(np.full_like(array, np.nan, float)),
    lambda array: npy(np.full_like(array, 1e308, float)),
    lambda array: npy(array.astype(">f8")),
    lambda array: npy(array.astype(object)),
    lambda array: npy(array.astype(complex)),
    lambda array: npy(array > 0),
    lambda array: npy(array)[:-3],
    lambda array: npy_header((10**6, 10**6)),
    lambda array: npy_header((-1, -array.size)) + array.tobytes(),
    lambda array: npy_header((0, 10**12)),
]


def damage(data, rng):
    """Change the bytes, half of the time in the ZIP's directory at the end."""
    start = rng.randrange(rng.choice([0, len(data) - 600]), len(data))
    end = start + rng.choice([1, 2, 4, 8, 100])
    head, middle, tail = data[:start], data[start:end], data[end:]
    return rng.choice(
        [
            head,
            middle + tail,
            head + tail,
            head + middle + middle + tail,
            head + rng.randbytes(len(middle)) + tail,
            head + bytes([rng.choice([0, 127, 255])]) * len(middle) + tail,
            head + bytes([middle[0] ^ 1 << rng.randrange(8)]) + middle[1:] + tail,
        ]
    )


def entries(node, keys=()):
    """Every (path, value) in a JSON document."""
    children = node.items() if isinstance(node, dict) else enumerate(node)
    for key, value in children:
        yield (*keys, key), value
        if isinstance(value, dict | list):
            yield from entries(value, (*keys, key))


def forge(members, places, rng):
    """Change one member or one entry of the document, and redo the checksum."""
    choice, name = rng.random(), rng.choice(list(members))
    keys, value = rng.choice(places)
    if choice < 0.05:
        members = {other: data for other, data in members.items() if other != name}
    elif choice < 0.15:
        members = members | {name: damage(members[name].ljust(600), rng)}
    elif choice < 0.35 and name.endswith(".npy"):
        members = members | {name: rng.choice(ARRAY_CHANGES)(np.load(io.BytesIO(members[name])))}
    elif choice < 0.5 and isinstance(value, dict) and value:
        key, renamed = rng.choice(list(value)), rng.choice([h for h in HOSTILE if type(h) is str])
        members = with_entry(members, keys, {renamed if k == key else k: value[k] for k in value})
    else:
        other = rng.choice(HOSTILE) if choice < 0.9 else rng.choice(places)[1]
        members = with_entry(members, keys, other)
    return pack(members)


def latent_predictions(result):
    return np.array(result.predict_f(np.ones((1, result.schema.width))))


def outcome(path, expected):
    """Anything but a clear refusal or a sound result raises. `expected` is None for a forgery."""
    try:
        result = autoconj.load(path)
    except ValueError as error:
        assert str(path) in str(error), error
        return "refused"
    if expected is not None:
        np.testing.assert_array_equal(latent_predictions(result), expected)
        return "unharmed"
    try:
        assert np.isfinite(latent_predictions(result)).all()
    except autoconj.NumericalError:
        return "refused at prediction"
    return "loaded"


def fuzz(path, inputs, seed, forged_share, before_each=lambda: None):
    """Count the outcomes of `inputs` altered files. A failure leaves its input at `path`."""
    rng, outcomes, originals = random.Random(seed), collections.Counter(), []
    for name in FIXTURES:
        data = fixture_path(name).read_bytes()
        places = list(entries(json.loads(unpack(data)[DOCUMENT])))
        expected = latent_predictions(autoconj.load(fixture_path(name)))
        originals.append((data, unpack(data), places, expected))
    for _ in range(inputs):
        data, members, places, expected = rng.choice(originals)
        forged = rng.random() < forged_share
        path.write_bytes(forge(members, places, rng) if forged else damage(data, rng))
        before_each()
        outcomes[outcome(path, None if forged else expected)] += 1
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inputs", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--forged", type=float, default=0.1, help="the share that is forged")
    parser.add_argument("--gigabytes", type=float, default=3, help="the cap on memory")
    parser.add_argument("--seconds", type=int, default=30, help="the cap on each input")
    args = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_DATA, (int(args.gigabytes * 1e9),) * 2)
    path = Path(tempfile.mkdtemp()) / "input.autoconj"
    print(f"The input being tried is {path}", flush=True)
    # An alarm prints where the loader was, and then ends the process.
    faulthandler.register(signal.SIGALRM, chain=True)
    outcomes = fuzz(path, args.inputs, args.seed, args.forged, lambda: signal.alarm(args.seconds))
    print(dict(outcomes))
    path.unlink()
    path.parent.rmdir()


if __name__ == "__main__":
    main()
