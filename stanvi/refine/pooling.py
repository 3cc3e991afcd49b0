"""Chains that were each kept to one mode, as draws of the whole posterior."""

import math
from collections.abc import Sequence

import numpy as np

from stanvi.diagnose.modes.masses import SLIGHT_MASS, Mode, log_weights_in
from stanvi.diagnose.scene import Scene
from stanvi.family.member import Member
from stanvi.family.mixture import shared_out
from stanvi.refine.chains import Chains, Goal
from stanvi.refine.health import FEWEST_EFFECTIVE, Health
from stanvi.refine.walk import CHAINS
from stanvi.support.weights.bridge import Estimate, bridge

_SURPLUS = 1.2  # since the chains will change the masses


def share_of(goal: Goal, mass: float) -> Goal:
    """A mode needs effective draws in proportion to its mass, and enough to be judged by."""
    size = max(math.ceil(_SURPLUS * mass * goal.effective_size), 2 * FEWEST_EFFECTIVE)
    share = min(size / goal.effective_size, 1)
    return Goal(goal.length, size, goal.most_gradients * share, may_hand_over=False)


def log_mass(scene: Scene, member: Member, mode: Mode, chains: Chains) -> Estimate:
    """By a bridge between the mode's fit and its chains."""
    of_chains = chains.statistics["lp"] - np.fmax(member.log_density(chains.points), -np.inf)
    of_member = log_weights_in(scene.target, member, mode.cell, scene.rng)
    return bridge(of_chains, of_member, max(chains.health.effective_size, 1))


def pooled(each: Sequence[Chains], modes: Sequence[Mode], rng: np.random.Generator) -> Chains:
    """At every step, each chain takes the draw of one mode's chain, chosen by mass."""
    masses, length = np.array([m.mass for m in modes]), min(len(c.points) for c in each) // CHAINS
    lengths = np.array([len(chains.points) // CHAINS for chains in each])
    labels = np.array([shared_out(masses, length, rng) for _ in range(CHAINS)])
    firsts = CHAINS * (np.cumsum(lengths) - lengths)
    rows = np.zeros_like(labels)
    for chain, own in enumerate(labels):
        for label in np.unique(own):
            places = np.linspace(0, lengths[label] - 1, (own == label).sum()).astype(int)
            rows[chain, own == label] = firsts[label] + chain * lengths[label] + places
    rows = rows.ravel()
    points, values = (np.vstack(parts)[rows] for parts in list(zip(*each, strict=True))[:2])
    statistics = {k: np.hstack([c.statistics[k] for c in each])[rows] for k in each[0].statistics}
    healths = [chains.health for chains in each]
    # No mode's draws can be worth more than their number.
    sizes = np.clip(
        [health.effective_size for health in healths], 1, np.fmax(masses * len(rows), 1)
    )
    weighty = [h for h, mass in zip(healths, masses, strict=True) if mass >= SLIGHT_MASS]
    least_mixed = max(weighty, key=lambda health: health.r_hat)
    health = Health(
        effective_size=float(1 / (masses**2 / sizes).sum()),
        slowest=healths[(masses**2 / sizes).argmax()].slowest,
        r_hat=least_mixed.r_hat,
        least_mixed=least_mixed.least_mixed,
        divergences=int(statistics["diverging"].sum()),
        stuck_chains=max(own.stuck_chains for own in weighty),
        draws=len(rows),
        is_walled_in=any(health.is_walled_in for health in weighty),
    )
    return Chains(points, values, statistics, health)
