"""Those on which the checks were developed."""

import numpy as np
from scipy import special, stats

from benchmarks.deceptive.cases import (
    DRAWS,
    Case,
    Exact,
    binomial_logit,
    change_point,
    generator,
    normal,
    normal_mixture,
    quadrature,
    sparse_dirichlet,
    student,
)

_TIMES = np.array([1.0, 2.0, 4.0])
_SATURATED = 1 - np.exp(-1.2 * _TIMES)


def _rate() -> Exact:
    return quadrature(
        lambda x: (
            normal(x, 0, 10)
            + sum(
                normal(y, -np.expm1(-np.exp(x) * t), 0.1)
                for t, y in zip(_TIMES, _SATURATED, strict=True)
            )
        ),
        {"x": (-40, 60)},
    )


def saturating(name: str, others: int) -> Case:
    code = """data { int M; vector[3] t, y; } parameters { real x; vector[M] z; }
    model { x ~ normal(0, 10); z ~ std_normal(); y ~ normal(1 - exp(-exp(x) * t), 0.1); }"""
    return Case(name, "tail", code, _rate, {"M": others, "t": _TIMES, "y": _SATURATED})


def saturating_sum() -> Case:
    """The tail lies along no axis."""
    code = """data { vector[3] t, y; } parameters { vector[6] b; }
    model {
      mean(b) ~ normal(0, 10); b[2:6] - b[1:5] ~ normal(0, 0.1);
      y ~ normal(1 - exp(-exp(mean(b)) * t), 0.1);
    }"""

    def exact() -> Exact:
        walks = np.cumsum(generator(1).normal(0, 0.1, (6, DRAWS)), axis=0)
        rows = walks - walks.mean(axis=0) + _rate()["x"]
        return {f"b[{k}]": row for k, row in enumerate(rows, start=1)}

    return Case("saturating_sum", "tail", code, exact, {"t": _TIMES, "y": _SATURATED})


def emax() -> Case:
    doses = np.array([0.5, 1, 2, 4, 8])
    y = 2 * doses / (doses + 4) + generator(1).normal(0, 0.1, 5)
    code = """data { vector[5] d, y; } parameters { real top, half; }
    model { top ~ normal(0, 5); half ~ normal(0, 5);
      y ~ normal(exp(top) * d ./ (d + exp(half)), 0.15); }"""

    def density(top, half):
        means = (np.exp(top) * d / (d + np.exp(half)) for d in doses)
        terms = (normal(own, mean, 0.15) for own, mean in zip(y, means, strict=True))
        return normal(top, 0, 5) + normal(half, 0, 5) + sum(terms)

    ranges = {"top": (-2, 18), "half": (-3, 19)}
    return Case("emax", "tail", code, lambda: quadrature(density, ranges), {"d": doses, "y": y})


def separation() -> Case:
    code = """parameters { real a, b; }
    model { a ~ normal(0, 10); b ~ normal(0, 10); 9 ~ binomial_logit(20, a);
      0 ~ binomial_logit(15, a + b); }"""

    def density(a, b):
        data = binomial_logit(9, 20, a) + binomial_logit(0, 15, a + b)
        return normal(a, 0, 10) + normal(b, 0, 10) + data

    return Case(
        "separation", "tail", code, lambda: quadrature(density, {"a": (-4, 4), "b": (-50, 5)})
    )


def zero_inflation() -> Case:
    rng = generator(3)
    y = rng.poisson(2.0, 80) * (rng.random(80) > 0.17)
    code = """data { int zeros, rest, total; } parameters { real rate, zi; }
    model {
      rate ~ normal(0, 3); zi ~ normal(0, 10);
      target += zeros * log_mix(inv_logit(zi), 0, -exp(rate));
      target += rest * (log1m_inv_logit(zi) - exp(rate)) + total * rate;
    }"""
    zeros, rest, total = int((y == 0).sum()), int((y > 0).sum()), int(y.sum())

    def density(rate, zi):
        data = zeros * np.logaddexp(zi, -np.exp(rate)) - len(y) * np.logaddexp(0, zi)
        return normal(rate, 0, 3) + normal(zi, 0, 10) + data - rest * np.exp(rate) + total * rate

    data, ranges = {"zeros": zeros, "rest": rest, "total": total}, {"rate": (-1, 2), "zi": (-45, 3)}
    return Case("zero_inflation", "tail", code, lambda: quadrature(density, ranges), data)


def dispersion() -> Case:
    y = generator(2).negative_binomial(6, 6 / 11, 50)
    code = """data { array[50] int y; } parameters { real mu, phi; }
    model { mu ~ normal(0, 3); phi ~ normal(0, 5); y ~ neg_binomial_2_log(mu, exp(phi)); }"""

    def density(mu, phi):
        size, chance = np.exp(phi), special.expit(phi - mu)
        pairs = zip(*np.unique(y, return_counts=True), strict=True)
        data = sum(count * stats.nbinom.logpmf(value, size, chance) for value, count in pairs)
        return normal(mu, 0, 3) + normal(phi, 0, 5) + data

    ranges = {"mu": (1, 2.3), "phi": (-2, 22)}
    return Case("dispersion", "tail", code, lambda: quadrature(density, ranges), {"y": y})


def contaminated() -> Case:
    code = """parameters { real x; }
    model { target += log_mix(0.92, normal_lpdf(x | 0, 1), normal_lpdf(x | 15, 15)); }"""

    def density(x):
        return np.logaddexp(np.log(0.92) + normal(x, 0, 1), np.log(0.08) + normal(x, 15, 15))

    return Case("contaminated", "tail", code, lambda: quadrature(density, {"x": (-70, 100)}))


def occupancy() -> Case:
    """Sites with no detection, one, and two, in two visits."""
    code = """parameters { real present, seen; }
    model {
      real a = inv_logit(present), p = inv_logit(seen);
      present ~ normal(0, 8); seen ~ normal(0, 8);
      target += 34 * log(1 - a + a * square(1 - p))
      + 16 * log(a * p * (1 - p)) + 10 * log(a * p * p);
    }"""

    def density(present, seen):
        a, p = special.expit(present), special.expit(seen)
        data = 34 * np.log(1 - a + a * (1 - p) ** 2) + 26 * np.log(a * p) + 16 * np.log(1 - p)
        return normal(present, 0, 8) + normal(seen, 0, 8) + data + 10 * np.log(p)

    ranges = {"present": (-3, 35), "seen": (-3, 3)}
    return Case("occupancy", "tail", code, lambda: quadrature(density, ranges))


def discrimination() -> Case:
    """Of an item whose takers' abilities are known. As it grows, its difficulty narrows."""
    ability = np.linspace(-2, 2, 16)
    y = np.array([0, 0, 0, 0, 0, 0, 0, 1, 0, 1, 1, 1, 1, 1, 1, 1])
    code = """data { vector[16] ability; array[16] int y; } parameters { real<lower=0> a; real b; }
    model { a ~ lognormal(0, 2); b ~ normal(0, 3); y ~ bernoulli_logit(a * (ability - b)); }"""

    def density(a, b):
        pairs = zip(y, ability, strict=True)
        data = sum(binomial_logit(own, 1, np.exp(a) * (x - b)) for own, x in pairs)
        return normal(a, 0, 2) + normal(b, 0, 3) + data

    def exact() -> Exact:
        found = quadrature(density, {"a": (-6, 5), "b": (-8, 8)})
        return found | {"a": np.exp(found["a"])}

    return Case("discrimination", "tail", code, exact, {"ability": ability, "y": y})


def shifted_lognormal() -> Case:
    y = 0.3 + generator(4).lognormal(-0.7, 0.45, 40)
    code = """data { vector[40] y; } parameters { real<upper=min(y)> shift; real mu;
      real<lower=0> sigma; }
    model { shift ~ normal(0, 2); y - shift ~ lognormal(mu, sigma); target += -log(sigma); }"""

    def density(shift):  # with mu and sigma integrated out
        logs = np.log(y - shift[:, None])
        return normal(shift, 0, 2) - logs.sum(axis=1) - 39 / 2 * np.log(logs.var(axis=1))

    ranges = {"shift": (-10, y.min())}
    return Case("shifted_lognormal", "tail", code, lambda: quadrature(density, ranges), {"y": y})


def vague_log_scale() -> Case:
    """The groups differ clearly, but not so clearly that no difference is ruled out."""
    y = 1.9 * stats.norm.ppf((np.arange(12) + 0.5) / 12)
    code = """data { vector[12] y; } parameters { real s; vector[12] z; }
    model { s ~ normal(0, 10); z ~ std_normal(); y ~ normal(exp(s) * z, 1); }"""

    def density(s):
        return normal(s, 0, 10) + sum(normal(own, 0, np.hypot(1, np.exp(s))) for own in y)

    return Case(
        "vague_log_scale", "tail", code, lambda: quadrature(density, {"s": (-50, 5)}), {"y": y}
    )


def step(name: str, place: float, height: float, others: int) -> Case:
    code = """data { int M; real place, height; } parameters { vector[M] z; real x; }
    model { z ~ std_normal(); x ~ std_normal(); target += x > place ? height : 0; }"""

    def exact() -> Exact:
        return quadrature(lambda x: normal(x, 0, 1) + height * (x > place), {"x": (-8, 8)})

    return Case(name, "jump", code, exact, {"M": others, "place": place, "height": height})


def oblique_step() -> Case:
    code = """parameters { real x, y; }
    model { x ~ std_normal(); y ~ std_normal(); target += x + y > 1 ? 1.5 : 0; }"""

    def density(x, y):
        return normal(x, 0, 1) + normal(y, 0, 1) + 1.5 * (x + y > 1)

    ranges = {"x": (-6, 6), "y": (-6, 6)}
    return Case("oblique_step", "jump", code, lambda: quadrature(density, ranges))


def staircase() -> Case:
    code = "parameters { real x; } model { x ~ normal(0, 3); 2 ~ normal(floor(x), 2); }"

    def exact() -> Exact:
        return quadrature(lambda x: normal(x, 0, 3) + normal(2, np.floor(x), 2), {"x": (-15, 15)})

    return Case("staircase", "jump", code, exact)


def poisson_switch() -> Case:
    y = generator().poisson(np.where(np.arange(1, 101) <= 35, 3.0, 1.0))
    code = """data { array[100] int y; } parameters { real<lower=1, upper=100> c;
      real<lower=0> a, b; }
    model { a ~ exponential(1); b ~ exponential(1);
      for (t in 1:100) y[t] ~ poisson(t < c ? a : b); }"""

    def evidence(before: int) -> float:
        parts = np.split(y, [before])
        return sum(special.gammaln(p.sum() + 1) - (p.sum() + 1) * np.log(len(p) + 1) for p in parts)

    return Case("poisson_switch", "jump", code, lambda: change_point(evidence, 100), {"y": y})


def normal_switch() -> Case:
    y = generator(1).normal(np.arange(1, 41) > 25, 1)
    code = """data { vector[40] y; } parameters { real<lower=1, upper=40> c; real a, b; }
    model { for (n in 1:40) y[n] ~ normal(a + (b - a) * (n > c ? 1 : 0), 1); }"""

    def evidence(before: int) -> float:
        return sum(-len(p) * p.var() / 2 - np.log(len(p)) / 2 for p in np.split(y, [before]))

    return Case("normal_switch", "jump", code, lambda: change_point(evidence, 40), {"y": y})


def angle() -> Case:
    y = generator().vonmises(3.1, 4, 30)
    code = """data { vector[30] y; } parameters { real<lower=-pi(), upper=pi()> mu; }
    model { y ~ von_mises(mu, 4); }"""

    def exact() -> Exact:
        return quadrature(
            lambda mu: 4 * sum(np.cos(own - mu) for own in y), {"mu": (-np.pi, np.pi)}
        )

    return Case("angle", "modes", code, exact, {"y": y}, ("mu", [0]))


def period() -> Case:
    rng = generator(5)
    t = np.sort(rng.uniform(0, 100, 60))
    y = np.sin(2 * np.pi * t / 3.7 + 1) + rng.normal(0, 0.5, 60)
    code = """data { vector[60] t, y; } parameters { real<lower=2, upper=50> period; real a, b; }
    model {
      vector[60] w = 2 * pi() * t / period;
      a ~ std_normal(); b ~ std_normal(); y ~ normal(a * sin(w) + b * cos(w), 0.5);
    }"""

    def density(period):  # with the amplitudes integrated out
        phases = 2 * np.pi * t / period[:, None]
        waves = np.stack([np.sin(phases), np.cos(phases)], axis=1) / 0.5
        precision, pull = waves @ waves.mT + np.eye(2), waves @ y / 0.5
        means = np.linalg.solve(precision, pull[..., None])[..., 0]
        return (np.vecdot(pull, means) - np.linalg.slogdet(precision)[1]) / 2

    ranges = {"period": (2, 50)}
    return Case("period", "modes", code, lambda: quadrature(density, ranges), {"t": t, "y": y})


def two_clusters() -> Case:
    y = np.array([-4.3, -4, -3.6, 3.2, 4, 5])
    code = "data { vector[6] y; } parameters { real x; } model { y ~ cauchy(x, 0.5); }"

    def exact() -> Exact:
        return quadrature(lambda x: sum(student(own, 1, x, 0.5) for own in y), {"x": (-20, 20)})

    return Case("two_clusters", "modes", code, exact, {"y": y}, ("x", [0]))


def square_root() -> Case:
    """The prior favours one sign, so the modes are no mere mirror images."""
    code = "parameters { real x; } model { x ~ normal(1, 3); 9 ~ normal(square(x), 1); }"

    def exact() -> Exact:
        return quadrature(lambda x: normal(x, 1, 3) + normal(9, x * x, 1), {"x": (-6, 6)})

    return Case("square_root", "modes", code, exact, valleys=("x", [0]))


def known_weights() -> Case:
    rng = generator(6)
    y = np.concatenate([rng.normal(-2, 1, 17), rng.normal(2, 1, 14)])
    code = """data { vector[31] y; } parameters { real a, b; }
    model {
      a ~ normal(0, 5); b ~ normal(0, 5);
      for (n in 1:31) target += log_mix(0.58, normal_lpdf(y[n] | a, 1), normal_lpdf(y[n] | b, 1));
    }"""

    def density(a, b):
        terms = (np.logaddexp(np.log(58 / 42) + normal(own, a, 1), normal(own, b, 1)) for own in y)
        return normal(a, 0, 5) + normal(b, 0, 5) + sum(terms)

    ranges = {"a": (-4, 4), "b": (-4, 4)}
    return Case(
        "known_weights", "modes", code, lambda: quadrature(density, ranges), {"y": y}, ("a", [0])
    )


def label_switching() -> Case:
    rng = generator(7)
    y = np.concatenate([rng.normal(-1, 1, 30), rng.normal(3, 1, 20)])
    code = """data { vector[50] y; } parameters { vector[2] mu; real<lower=0, upper=1> w; }
    model {
      mu ~ normal(0, 5);
      for (n in 1:50)
      target += log_mix(w, normal_lpdf(y[n] | mu[1], 1), normal_lpdf(y[n] | mu[2], 1));
    }
    generated quantities { real low = min(mu), high = max(mu), share = mu[1] < mu[2] ? w : 1 - w;
      }"""

    def density(low, high, share):
        logs = np.log(share), np.log1p(-share)
        terms = (np.logaddexp(logs[0] + normal(v, low, 1), logs[1] + normal(v, high, 1)) for v in y)
        return normal(low, 0, 5) + normal(high, 0, 5) + sum(terms)

    ranges = {"low": (-2.6, 0), "high": (1.2, 4), "share": (0.2, 0.95)}
    return Case("label_switching", "symmetry", code, lambda: quadrature(density, ranges), {"y": y})


def one_factor() -> Case:
    rng = generator(8)
    y = 1.5 * rng.normal(size=(60, 1)) + rng.normal(size=(60, 4))
    code = """data { matrix[60, 4] y; } parameters { real loading; vector[60] score; }
    model { loading ~ normal(0, 3); score ~ std_normal();
      for (j in 1:4) y[:, j] ~ normal(loading * score, 1); }
    generated quantities { real magnitude = abs(loading); }"""

    def density(size):
        return normal(size, 0, 3) + sum(normal(m, 0, np.hypot(size, 0.5)) for m in y.mean(axis=1))

    ranges = {"magnitude": (0, 4)}
    return Case("one_factor", "symmetry", code, lambda: quadrature(density, ranges), {"y": y})


def cases() -> list[Case]:
    return [
        saturating("saturating", 0),
        saturating("saturating_among_200", 200),
        saturating_sum(),
        emax(),
        separation(),
        zero_inflation(),
        dispersion(),
        contaminated(),
        occupancy(),
        discrimination(),
        shifted_lognormal(),
        vague_log_scale(),
        sparse_dirichlet("sparse_dirichlet", [12, 5, 3, 0, 0, 0, 0, 0], 0.01),
        step("step", 0.5, np.log(4), 0),
        step("far_step_among_100", 2.2, 3.0, 100),
        oblique_step(),
        staircase(),
        poisson_switch(),
        normal_switch(),
        normal_mixture("tenth_among_100", [0.9, 0.1], [0, 6], [1, 1], 100),
        normal_mixture("far_among_100", [0.6, 0.4], [0, 30], [1, 1], 100),
        normal_mixture("spike_and_hill", [0.15, 0.85], [0, 8], [0.05, 1.5]),
        normal_mixture(
            "three_in_the_plane", [0.2, 0.5, 0.3], [[-6, 3], [0, -4], [7, 5]], [0.7, 1, 0.5]
        ),
        normal_mixture("two_in_20", [0.35, 0.65], [[-1] * 20, [1.5] * 20], [0.5, 0.7]),
        angle(),
        period(),
        two_clusters(),
        square_root(),
        known_weights(),
        label_switching(),
        one_factor(),
    ]
