"""Branches, loops, jumps, blocks and the statements that are calls."""

from collections.abc import Iterator
from functools import partial

from benchmarks.differential.generator.shapes import INT, REAL, Shape
from benchmarks.differential.generator.sites import DECLARING, NUMBER, RUNNING, Construct, Site
from benchmarks.differential.generator.statements import weighed


def constructs() -> Iterator[Construct]:
    for write in (_branches, _while_loop, _jumps):
        yield Construct(write, RUNNING, NUMBER)
    for write in (_for_loop, _print, _void_call):
        yield Construct(write)
    for name in ("reject", "fatal_error"):
        yield Construct(partial(_stop, name))
    yield Construct(_return, ("functions",))
    yield Construct(_blocks, RUNNING, NUMBER)
    yield Construct(lambda _: ";", DECLARING, NUMBER, has_operands=False)


def _branches(site: Site) -> str:
    """The function returns branches without braces, one of them with an `else` that dangles."""
    test = site.pick(site.condition(), f"{site.operand(INT)} - 1")
    return (
        f"if ({test}) {site.addition()} else {site.pick(';', '{ }', site.addition())} "
        f"if ({site.condition()}) if ({site.condition()}) {site.pick(';', site.addition())} "
        f"else {site.addition()}"
    )


def _while_loop(site: Site) -> str:
    name = site.name()
    loop = f"while ({name} < 1.2345 + {site.positive()}) {name} += {site.positive()};"
    return f"{{ real {name} = 0.1; {loop} total += {name}; }}"


def _for_loop(site: Site) -> str:
    """The order of the steps shows, since each shrinks what the earlier ones have added."""
    name, sum_name = site.name(), site.name()
    if site.is_container:
        shape = site.shape()
        over, element = site.operand(shape), shape.element if shape.outer else REAL
    else:
        first, last = site.mixed(2)
        over, element = f"{first.positive(INT)} - 1 : {last.positive(INT)}", INT
    step = f"{sum_name} *= 0.8; {weighed(name, element, f'{sum_name} += ')}"
    return f"{{ real {sum_name} = 0.5; for ({name} in {over}) {{ {step} }} total += {sum_name}; }}"


def _jumps(site: Site) -> str:
    name = site.name()
    jumps = site.writer.rng.sample(["break;", "continue;"], 2)
    steps = (f"if ({name} * {site.condition()}) {jump} {site.addition()}" for jump in jumps)
    body = " ".join(steps)
    body = site.pick(body, f'profile("{site.name()}") {{ {body} }}')
    return f"for ({name} in 1 : 3) {{ {body} }}"


def _blocks(site: Site) -> str:
    name = site.name()
    inner = f"real {name} = {site.operand()}; total += {name};"
    return f'{{ }} ; profile("{name} a") {{ }} profile("{name} // b") {{ {inner} }} {{ {inner} }}'


def _print(site: Site) -> str:
    """What is printed is not compared, but a draw among it moves the later ones."""
    drawn = ", uniform_rng(0, 1)" * (site.scope.effects == "_rng")
    after = " total += uniform_rng(0, 1);" * bool(drawn)
    return f'print("it is ", {site.operand(site.shape())}, "; /* {{"{drawn});{after}'


def _stop(name: str, site: Site) -> str:
    """Where data decide it, it seldom happens, since nothing else would then be compared."""
    limit = 0.6789 if site.source == "parameters" or site.chance(0.05) else 9.8765
    return f'if ({site.operand()} > {limit}) {name}("it is ", {site.operand(site.shape())});'


def _void_call(site: Site) -> str:
    shape, name = site.shape(), site.name("g")
    limit = 2.3456 if site.source == "parameters" else 987.6
    site.additions.functions.append(
        f"void {name}({shape.unsized} x) {{ real total = 0; {weighed('x', shape)} "
        f'if (total < {limit}) return; reject("too large"); }}'
    )
    return f"{name}({site.operand(shape)});"


def _return(site: Site) -> str:
    shape, name = site.shape(), site.name("g")
    arguments = f"{shape.unsized} x, {shape.unsized} other, real test"
    body = f"{shape.sized()} a = x, b = other; if (test > 0.1234) return a; return b;"
    site.additions.functions.append(f"{shape.unsized} {name}({arguments}) {{ {body} }}")
    operands = (site.operand(each) for each in (shape, shape, Shape("real")))
    return site.observed(f"{name}({', '.join(operands)})", shape)
