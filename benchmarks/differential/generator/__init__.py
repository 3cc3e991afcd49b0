"""A valid Stan program for each seed, which exercises the language and not its library.

`expressions` and `statements` write a random tangle. `operations`, `declarations`, `densities` and
`controls` each list constructs of the grammar, `plan` deals those out among the seeds, and
`programs` puts a seed's share beside its tangle.
"""

from benchmarks.differential.generator.plan import round_of_seeds
from benchmarks.differential.generator.programs import Case, generated

__all__ = ["Case", "generated", "round_of_seeds"]
