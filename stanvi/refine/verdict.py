"""One word for some chains, and a sentence on why and what to do next."""

from stanvi.refine.health import DIVERGENT_SHARE, FEWEST_EFFECTIVE, R_HAT, Health

_REWRITE = (
    "The posterior has a funnel or a wall; a non-centred form or firmer priors may remove it."
)


def judge_chains(health: Health, effective_size: int) -> tuple[str, str]:
    """Returns the verdict on chains that should have this effective size, and its message."""
    share = health.divergences / health.draws
    diverged = f"{share:.1%} of the transitions diverged"
    disagree = f"The chains disagree about {health.least_mixed} (R-hat {health.r_hat:.2f})"
    slow = f"The effective size of {health.slowest} is only {health.effective_size:.0f}"
    if health.stuck_chains:
        return "unreliable", f"{health.stuck_chains} of the chains stuck. {_REWRITE}"
    if share > DIVERGENT_SHARE[1]:
        return "unreliable", f"{diverged}, so part of the posterior may be missing. {_REWRITE}"
    if health.r_hat > R_HAT[1]:
        return "unreliable", f"{disagree}. It may have several modes, or be barely identified."
    if health.effective_size < min(FEWEST_EFFECTIVE, effective_size):
        return "unreliable", f"{slow}. It may be barely identified."
    if health.is_walled_in:
        walled = "The chains' steps fail at one edge of the draws, so a tail may be missing"
        return "approximate", f"{walled}. {_REWRITE}"
    if not health.is_smooth:
        return "approximate", f"{diverged}, so a tail may be too short. {_REWRITE}"
    if not health.is_good(effective_size):
        problem = disagree if health.r_hat > R_HAT[0] else slow
        return "approximate", f"{problem}. That will do for exploring."
    return "good", "The chains agree, and have enough effective draws."
