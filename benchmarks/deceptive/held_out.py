"""Those that were written before the checks, and first run after them."""

import numpy as np
from scipy import special, stats

from benchmarks.deceptive.cases import (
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


def degrees_of_freedom() -> Case:
    y = generator(11).standard_t(4, 90)
    code = """data { vector[90] y; } parameters { real nu, s; }
    model { nu ~ normal(0, 6); s ~ normal(0, 2); y ~ student_t(exp(nu), 0, exp(s)); }"""

    def density(nu, s):
        n = np.exp(nu)
        data = sum(-(n + 1) / 2 * np.log1p((own * np.exp(-s)) ** 2 / n) for own in y)
        constant = -special.betaln(0.5, n / 2) - nu / 2 - s
        return normal(nu, 0, 6) + normal(s, 0, 2) + data + len(y) * constant

    ranges = {"nu": (-1, 26), "s": (-1, 1)}
    return Case("degrees_of_freedom", "tail", code, lambda: quadrature(density, ranges), {"y": y})


def decay_among_others() -> Case:
    """The decay may have been over before the first reading."""
    t = np.array([1.0, 2, 3, 5])
    y = np.exp(-t)
    code = """data { vector[4] t, y; } parameters { real life; vector[300] z; real<lower=0> s; }
    model { life ~ normal(0, 8); y ~ normal(exp(-t / exp(life)), 0.12);
            z ~ normal(0, 2); s ~ gamma(20, 20); }"""

    def density(life):
        pairs = zip(t, y, strict=True)
        return normal(life, 0, 8) + sum(
            normal(v, np.exp(-u / np.exp(life)), 0.12) for u, v in pairs
        )

    ranges, data = {"life": (-40, 10)}, {"t": t, "y": y}
    return Case("decay_among_300", "tail", code, lambda: quadrature(density, ranges), data)


def unknown_trials() -> Case:
    y = generator(12).binomial(30, 0.5, 25)
    code = """data { vector[25] y; } parameters { real extra, p; }
    model {
      real n = max(y) + exp(extra);
      extra ~ normal(0, 4); p ~ normal(0, 4);
      for (i in 1:25) target += lchoose(n, y[i]) + y[i] * p - n * log1p_exp(p);
    }"""

    def density(extra, p):
        n = y.max() + np.exp(extra)
        ways = sum(special.gammaln(n + 1) - special.gammaln(n - own + 1) for own in y)
        return normal(extra, 0, 4) + normal(p, 0, 4) + ways + binomial_logit(y.sum(), 25 * n, p)

    ranges = {"extra": (-14, 14), "p": (-12, 3)}
    return Case("unknown_trials", "tail", code, lambda: quadrature(density, ranges), {"y": y})


def lapses() -> Case:
    """A psychometric curve that may be a step, with the rest put down to lapses."""
    x, right = np.array([-2.0, -1, -0.5, 0.5, 1, 2]), np.array([1, 3, 6, 14, 17, 19])
    code = """data { vector[6] x; array[6] int right; } parameters { real slope, middle; }
    model {
      slope ~ normal(0, 6); middle ~ std_normal();
      right ~ binomial(20, 0.1 + 0.8 * inv_logit(exp(slope) * (x - middle)));
    }"""

    def density(slope, middle):
        chances = (0.1 + 0.8 * special.expit(np.exp(slope) * (own - middle)) for own in x)
        data = sum(stats.binom.logpmf(k, 20, p) for k, p in zip(right, chances, strict=True))
        return normal(slope, 0, 6) + normal(middle, 0, 1) + data

    ranges, data = {"slope": (-2, 26), "middle": (-1.5, 1.5)}, {"x": x, "right": right}
    return Case("lapses", "tail", code, lambda: quadrature(density, ranges), data)


def faint_signal() -> Case:
    code = """parameters { real background, signal; }
    model {
      background ~ normal(0, 5); signal ~ normal(0, 10);
      40 ~ poisson_log(background); 75 ~ poisson(exp(background) + exp(signal));
    }"""

    def density(background, signal):
        data = 40 * background + 75 * np.logaddexp(background, signal)
        rates = 2 * np.exp(background) + np.exp(signal)
        return normal(background, 0, 5) + normal(signal, 0, 10) + data - rates

    ranges = {"background": (2.8, 4.6), "signal": (-45, 5)}
    return Case("faint_signal", "tail", code, lambda: quadrature(density, ranges))


def notch() -> Case:
    code = """parameters { vector[30] z; real x; }
    model { z ~ normal(x / 2, 1); x ~ std_normal(); if (x > -0.2 && x < 1.1) target += -2.5; }"""

    def exact() -> Exact:
        return quadrature(
            lambda x: normal(x, 0, 1) - 2.5 * ((x > -0.2) & (x < 1.1)), {"x": (-8, 8)}
        )

    return Case("notch", "jump", code, exact)


def order_preference() -> Case:
    code = """parameters { real a, b; }
    model { a ~ normal(0, 1); b ~ normal(0.5, 2); 1 ~ bernoulli(a > b ? 0.9 : 0.15); }"""

    def density(a, b):
        return normal(a, 0, 1) + normal(b, 0.5, 2) + np.log(np.where(a > b, 0.9, 0.15))

    ranges = {"a": (-6, 6), "b": (-11, 12)}
    return Case("order_preference", "jump", code, lambda: quadrature(density, ranges))


def variance_switch() -> Case:
    y = generator(13).normal(0, np.where(np.arange(1, 61) <= 20, 1, 2.2))
    code = """data { vector[60] y; } parameters { real<lower=1, upper=60> c; real a, b; }
    model { for (n in 1:60) y[n] ~ normal(0, exp(n < c ? a : b));
            a ~ normal(0, 2); b ~ normal(0, 2); }"""

    def evidence(before: int) -> float:
        logs = np.linspace(-8, 8, 1601)
        terms = [normal(p[:, None], 0, np.exp(logs)).sum(axis=0) for p in np.split(y, [before])]
        return sum(special.logsumexp(own + normal(logs, 0, 2)) for own in terms)

    return Case("variance_switch", "jump", code, lambda: change_point(evidence, 60), {"y": y})


def conflict() -> Case:
    code = """parameters { real x; vector[60] z; }
    model { x ~ student_t(4, 0, 1); 14 ~ student_t(4, x, 1.2); z ~ normal(x / 10, 1); }"""

    def exact() -> Exact:
        return quadrature(lambda x: student(x, 4, 0, 1) + student(14, 4, x, 1.2), {"x": (-30, 45)})

    return Case("conflict", "modes", code, exact, valleys=("x", [7]))


def aliasing() -> Case:
    rng = generator(14)
    t = np.arange(25) + rng.normal(0, 0.012, 25)
    y = np.cos(1.3 * t) + rng.normal(0, 0.5, 25)
    code = """data { vector[25] t, y; } parameters { real<lower=0, upper=9> w; real a; }
    model { a ~ std_normal(); y ~ normal(a * cos(w * t), 0.5); }"""

    def density(w):  # with the amplitude integrated out
        waves = np.cos(w[:, None] * t) / 0.5
        precision = 1 + np.vecdot(waves, waves)
        return ((waves @ y / 0.5) ** 2 / precision - np.log(precision)) / 2

    data, valleys = {"t": t, "y": y}, ("w", [np.pi, 2 * np.pi])
    return Case(
        "aliasing", "modes", code, lambda: quadrature(density, {"w": (0, 9)}), data, valleys
    )


def two_beacons() -> Case:
    code = """parameters { real x, y; }
    model {
      x ~ normal(0, 10); y ~ normal(3, 6);
      5 ~ normal(hypot(x + 3, y), 0.2); 5.5 ~ normal(hypot(x - 3, y), 0.2);
    }"""

    def density(x, y):
        data = normal(5, np.hypot(x + 3, y), 0.2) + normal(5.5, np.hypot(x - 3, y), 0.2)
        return normal(x, 0, 10) + normal(y, 3, 6) + data

    ranges = {"x": (-3, 2), "y": (-6, 6)}
    return Case(
        "two_beacons", "modes", code, lambda: quadrature(density, ranges), valleys=("y", [0])
    )


def two_rates() -> Case:
    y = np.concatenate([generator(15).poisson(rate, 25) for rate in (2, 12)])
    code = """data { array[50] int y; } parameters { vector<lower=0>[2] rate; simplex[2] w; }
    model {
      rate ~ exponential(0.1);
      for (n in 1:50)
        target += log_mix(w[1], poisson_lpmf(y[n] | rate[1]), poisson_lpmf(y[n] | rate[2]));
    }
    generated quantities { real low = min(rate), high = max(rate),
                                share = rate[1] < rate[2] ? w[1] : w[2]; }"""

    def density(low, high, share):
        logs = np.log(share) - low, np.log1p(-share) - high
        terms = (np.logaddexp(logs[0] + v * np.log(low), logs[1] + v * np.log(high)) for v in y)
        return sum(terms) - (low + high) / 10

    ranges = {"low": (0.5, 5), "high": (8, 17), "share": (0.15, 0.85)}
    return Case("two_rates", "symmetry", code, lambda: quadrature(density, ranges), {"y": y})


def cases() -> list[Case]:
    return [
        degrees_of_freedom(),
        decay_among_others(),
        unknown_trials(),
        lapses(),
        faint_signal(),
        sparse_dirichlet("sparser_dirichlet", [30, 0, 8, 0, 1], 0.03),
        notch(),
        order_preference(),
        variance_switch(),
        normal_mixture("fifth_among_400", [0.2, 0.8], [-9, 0], [2, 1], 400),
        normal_mixture("off_the_axes", [0.7, 0.3], [[0, 0, 0], [6, -6, 6]], [1, 1], 70),
        normal_mixture(
            "four_in_a_row", [0.1, 0.4, 0.3, 0.2], [-12, -3, 4, 15], [1, 0.5, 0.8, 1.2], 5
        ),
        conflict(),
        aliasing(),
        two_beacons(),
        two_rates(),
    ]
