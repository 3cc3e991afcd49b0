"""From nothing to a first q: climbs, and then Laplace or mean field."""
