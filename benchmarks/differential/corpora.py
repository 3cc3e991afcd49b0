"""Published programs with their data, from checkouts of posteriordb and example-models."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.posteriordb import read_posteriors

_DATA_SUFFIXES = ".data.json", ".data.R", ".json"


class Example(NamedTuple):
    name: str
    file: Path
    data: Callable[[], Any]  # as `stanvi.Model` takes them


def posteriordb(checkout: Path) -> Iterator[Example]:
    """Each program once, with the smallest of its data sets."""
    present = [each for each in read_posteriors(checkout).values() if each.data_file.exists()]
    largest_first = sorted(present, key=lambda each: -each.data_file.stat().st_size)
    for file, each in sorted({each.stan_file: each for each in largest_first}.items()):
        yield Example(f"posteriordb/{each.name}", file, each.data)


def example_models(checkout: Path) -> Iterator[Example]:
    """Those with a data file of their own name."""
    for file in sorted(checkout.rglob("*.stan")):
        name = f"example-models/{file.relative_to(checkout).with_suffix('')}"
        found = [path for path in map(file.with_suffix, _DATA_SUFFIXES) if path.exists()]
        if found:
            yield Example(name, file, partial(Path, found[0]))
