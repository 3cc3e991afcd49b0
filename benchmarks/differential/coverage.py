"""How much of Stan's grammar some programs use, found by parsing them.

A production is one alternative of one rule. A cell is a construct in one block, with data or with
parameters, and of numbers or of containers. A construct is a production, or a word that the grammar
takes for any name, such as `lower`. A cell counts only where it is sure to be reached: not in the
body of a branch or loop (but for jumps and the statements that stop), nor in a function that is
only called from there.
"""

import re
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

from benchmarks import harness
from benchmarks.differential import syntax
from benchmarks.differential.generator import Case
from benchmarks.differential.syntax import Derivation, Production
from stanvi.stan.language.tree import TITLES

_SOURCES, _FORMS = ("data", "parameters"), ("number", "container")
_FRAME = "start functions program_block title function parameter qualified unsized rank"
_OF_A_DECLARATION = "declaration", "declared", "type", "type_name", "sizes"
_OF_A_DECLARATION += "constraints", "constraint"
_OF_WHAT_HOLDS_THEM = *_OF_A_DECLARATION, "assigning", "truncation", "arguments", "index"
_NUMERIC = "int", "real", "complex"
_DISCRETE = "poisson|binomial|neg_binomial_2"
_CONSTRAINTS = "lower", "upper", "offset", "multiplier"

# Each is known by the rule or alias that it belongs to, and by a pattern for that text.
_WORDS = {
    "target +=": ("assignment", r"target \+=.*"),
    "jacobian +=": ("assignment", r"jacobian \+=.*"),
    "assignment to a part": ("assignment", r"\w+\[.*"),
    **{name: ("call_statement", rf"{name}\(.*") for name in ("print", "reject", "fatal_error")},
    "call of a void function": ("call_statement", r"(?!print|reject|fatal_error).*"),
    **{name: ("constraints", rf"<{name}=[^=]*") for name in _CONSTRAINTS},
    "lower and upper": ("constraints", r"<lower=.*upper=.*"),
    "upper and lower": ("constraints", r"<upper=.*lower=.*"),
    "offset and multiplier": ("constraints", r"<offset=.*multiplier=.*"),
    "multiplier and offset": ("constraints", r"<multiplier=.*offset=.*"),
    "several names": ("declaration", r".*, \w+, \w+( = .*)?;"),
    **{
        f"{family} {form}": ("tilde", rf".* ~ {names}\(.* T\[{bounds}\];")
        for family, names in (
            ("continuous", rf"(?!{_DISCRETE})[a-z_]+"),
            ("discrete", f"({_DISCRETE})"),
            ("user-defined", r"[a-z]+\d+"),
        )
        for form, bounds in (
            ("T[L, ]", r"[^,].*, "),
            ("T[, U]", r", .+"),
            ("T[L, U]", r"[^,].*[^ ]"),
            ("T[, ]", ", "),
        )
    },
}
_BARE_WORDS = {  # which have no operands
    "target()": ("call", r"target\(\)"),
    "whole number": ("literal", r"\d+"),
    "number with underscores": ("literal", r"\d+_.*"),
    "decimal number": ("literal", r"[\d_]*\.[\d_]*"),
    "number with an exponent": ("literal", r"[\d_.]+[eE].*\d"),
    "imaginary number": ("literal", r".*i"),
}
_BOUND_OF_A_CONTAINER = "constraint that is a container"

ILLEGAL_PRODUCTIONS = {
    "__start_star: __start_star functions": "the functions come first",
    '___list{constraint}_star: ___list{constraint}_star "," constraint': "two are the most",
    '__type_plus: __type_plus ","': "only a tuple of one member ends in a comma",
    '__unsized_plus: __unsized_plus ","': "only a tuple of one member ends in a comma",
}
_STRUCTURED = r'type_name: "(\w*ordered|simplex|\w+_(cov|corr)|(unit|sum|cov|corr|\w+_sto)\w+)"'
_CONSTRAINED = r"constraint|type: type_name constraints|lower|upper|offset|multiplier"
_STATEMENT = r"statement|assign|truncation|call of|print|reject|fatal|.* T\[|target|jacobian"
_ADDING = r'statement: expression "~"|truncation|.* T\[|target \+='
_OF_NUMBERS = r'either|both|equality|ordering|.*"(%|%/%|!|if|while)"'
_OF_CONTAINERS = (
    rf'{_STRUCTURED}|type_name: "\w*(vector|matrix)"|type: .*sizes|sizes|declared: NAME sizes'
    rf'|{_BOUND_OF_A_CONTAINER}|.*"(\\|\'|\.\*=|\./=)"|index:( .*":".*)?\|'
)
# Each pattern is matched against "construct|block|source|form".
ILLEGAL_CELLS = {
    r".*\|(data|transformed data)\|parameters": "no parameter is in scope",
    rf"({_STATEMENT})(?!: \";\").*\|(data|parameters)\|.*\|": "the block has no statements",
    r"atom: STRING\|(data|parameters)": "only statements have strings",
    r'declared: .*"=".*\|(data|parameters)\|.*\|': "the block gives no values",
    rf"({_CONSTRAINED}|{_STRUCTURED}).*\|(model|functions)": "local variables have no constraints",
    r'type_name: "int"\|parameters': "parameters are real",
    rf'({_STRUCTURED}|type_name: "complex\w*"|type: type_name( sizes)?)\|parameters\|parameters': (
        "a size can't have a parameter, and these have no bounds that could"
    ),
    r'type_name: "void"': "only a function's result is void",
    r'statement: "return".*\|(?!functions)[a-z ]+\|.*\|': "only functions return",
    rf"({_ADDING}).*\|(transformed|generated)": "only the model and `_lp` functions add to it",
    r"target\(\)\|(transformed data|generated)": "the block has no target",
    r"jacobian \+=\|(?!functions|transformed parameters)": "the block has no Jacobian",
    rf"(?=({_OF_NUMBERS})).*\|container": "it takes only numbers",
    rf"(?=({_OF_CONTAINERS})).*\|number": "it takes or gives only containers",
}


class Cell(NamedTuple):
    construct: str
    block: str
    source: str = ""  # both are empty for a construct that has no operands
    form: str = ""

    def __str__(self) -> str:
        return "|".join(self)


class Coverage:
    """The productions and cells of the programs that have been added."""

    def __init__(self, cases: Iterable[Case] = ()) -> None:
        self.productions, self.cells = set[Production](), set[Cell]()
        self.add(*cases)

    def add(self, *cases: Case) -> None:
        for case in cases:
            for code in (case.code, case.outdated) if case.outdated else (case.code,):
                derivation = syntax.derived(code)
                self.productions |= {node.production for node in derivation.walk()}
                _Reader(code, derivation, self.cells).read()

    def missing_productions(self) -> list[str]:
        return sorted(map(str, legal_productions() - self.productions))

    def missing_cells(self) -> list[str]:
        return sorted(map(str, legal_cells() - self.cells))

    def row(self) -> list[str]:
        pairs = (self.productions, legal_productions()), (self.cells, legal_cells())
        return [f"{len(found & legal):,} of {len(legal):,}" for found, legal in pairs]


def table(coverages: dict[str, Coverage]) -> str:
    rows = ([name, *coverage.row()] for name, coverage in coverages.items())
    return harness.markdown(["programs", "productions", "cells"], rows)


def covering(cases: dict[int, Case]) -> list[int]:
    """The function returns the seeds of few of the cases, which cover all that the whole do."""
    each = {name: Coverage([case]) for name, case in cases.items()}
    left = {name: {*found.productions, *found.cells} for name, found in each.items()}
    chosen = []
    while left[best := max(left, key=lambda name: len(left[name]))]:
        chosen.append(best)
        left = {name: found - left[best] for name, found in left.items()}
    return chosen


@cache
def legal_productions() -> set[Production]:
    return {each for each in syntax.productions() if str(each) not in ILLEGAL_PRODUCTIONS}


@cache
def legal_cells() -> set[Cell]:
    constructs = {str(p): _has_operands(p) for p in syntax.productions() if _is_construct(p)}
    constructs |= dict.fromkeys([*_WORDS, _BOUND_OF_A_CONTAINER], True)
    constructs |= dict.fromkeys(_BARE_WORDS, False)
    every = (
        Cell(construct, block, *facets)
        for (construct, has_operands), block in product(constructs.items(), TITLES)
        for facets in (product(_SOURCES, _FORMS) if has_operands else [()])
    )
    illegal = re.compile("|".join(f"(?:{pattern})" for pattern in ILLEGAL_CELLS))
    return {cell for cell in every if not illegal.match(str(cell))}


@cache
def _is_construct(production: Production) -> bool:
    """The others frame the blocks, repeat a list's item or only set an operator's precedence."""
    if production.rule.startswith("_") or production.rule in _FRAME.split():
        return False
    is_plain = len(production.symbols) == 1 and production.symbols[0].isidentifier()
    return not is_plain or bool(production.alias) or production.rule in _OF_WHAT_HOLDS_THEM


@cache
def _has_operands(production: Production) -> bool:
    if production.alias in ("literal", "block", "profile") or str(production) == "arguments:":
        return False
    has_parts = any(symbol[0] != '"' for symbol in production.symbols)
    return has_parts or production.rule in _OF_WHAT_HOLDS_THEM


def _parts(node: Derivation) -> Iterator[Derivation]:
    """The function yields a node's parts, with lists and mere precedence seen through."""
    for part in node.parts:
        rule = part.production.rule
        if _is_construct(part.production) or rule in _FRAME.split():
            yield part
        else:
            yield from _parts(part)


class _Place(NamedTuple):
    block: str
    varying: dict[str, bool]  # for each variable in scope, whether parameters have reached it
    is_sure: bool = True
    callers: tuple[str, ...] = ()


class _Reader:
    """It follows one program's statements in order, and into the functions that they call."""

    def __init__(self, code: str, derivation: Derivation, cells: set[Cell]) -> None:
        self._code, self._derivation, self._cells = code, derivation, cells
        self._functions = dict[tuple[str, int], Derivation]()
        self._types = dict[tuple[int, int], str | None]()

    def read(self) -> None:
        varying = dict[str, bool]()
        for section in _parts(self._derivation):
            parts = list(_parts(section))
            if section.production.rule == "functions":
                for function in parts:
                    self._functions[function.tokens[0], len(self._arguments(function))] = function
                continue
            title = " ".join(parts[0].production.words)
            place = _Place(title, dict(varying) if title == "model" else varying)
            for item in parts[1:]:
                self._visit(item, place, item)

    def _visit(self, node: Derivation, place: _Place, holder: Derivation) -> None:
        production, parts = node.production, list(_parts(node))
        kind = production.alias or production.rule
        holder = holder if production.rule in _OF_WHAT_HOLDS_THEM[1:] else node
        if place.is_sure or kind in ("jump", "return_statement") or self._stops(node):
            self._count(node, place, holder)
        if kind in ("block", "profile", "for_loop"):
            place = place._replace(varying=place.varying | {})
        for part in parts:
            is_body = kind in ("branch", "while_loop", "for_loop") and _is_statement(part)
            if kind == "for_loop" and is_body:
                place.varying[node.tokens[2]] = self._varies(parts[0], place)
            if kind == "for_loop" and not is_body:  # whose range is no index
                for bound in _parts(part):
                    self._visit(bound, place, node)
            else:
                self._visit(part, place._replace(is_sure=False) if is_body else place, holder)
        if kind == "declared":
            is_parameter = place.block == "parameters"
            place.varying[node.tokens[0]] = is_parameter or self._varies(node, place)
        elif kind == "assignment" and self._varies(node, place):
            name = re.search(r"\w+", self._text(node))[0]
            place.varying.update({name: True} if name in place.varying else {})
        elif kind == "call" and place.is_sure:
            self._enter(node.tokens[0], list(_parts(parts[0])), place)

    def _enter(self, name: str, given: list[Derivation], place: _Place) -> None:
        if (function := self._functions.get((name, len(given)))) and name not in place.callers:
            reached = (self._varies(each, place) for each in given)
            varying = dict(zip(self._arguments(function), reached, strict=True))
            inner = _Place("functions", varying, callers=(*place.callers, name))
            self._visit(function.parts[-1], inner, function)

    def _count(self, node: Derivation, place: _Place, holder: Derivation) -> None:
        production = node.production
        kind = production.alias or production.rule
        names = [name for name, pattern in _words(kind) if pattern.fullmatch(self._text(node))]
        bare = [name for name in names if name in _BARE_WORDS]
        others = [name for name in names if name in _WORDS]
        (others if _has_operands(production) else bare).append(str(production))
        self._cells.update(Cell(construct, place.block) for construct in bare)
        if kind != "constraints" and all(_legal(n, place.block) <= self._cells for n in others):
            return
        source = _SOURCES[self._varies(node if kind == "constraints" else holder, place)]
        bounds = Cell(_BOUND_OF_A_CONTAINER, place.block, source, "container")
        if kind == "constraints" and bounds not in self._cells:
            operands = (next(_parts(constraint)) for constraint in _parts(node))
            self._cells.update([bounds] * any(map(self._is_container, operands)))
        cells = [Cell(name, place.block, source, form) for name in others for form in _FORMS]
        is_news = not self._cells.issuperset(legal_cells().intersection(cells))
        if is_news and (form := self._form(holder)):
            self._cells.update(cell for cell in cells if cell.form == form)

    def _form(self, holder: Derivation) -> str | None:
        """The method returns whether a construct is of containers, or None if stanc can't say."""
        kind, parts = holder.production.alias or holder.production.rule, list(_parts(holder))
        if kind == "declaration":
            is_sized = any(
                node.production.rule == "sizes"
                for part in parts
                for node in (part.walk() if part is parts[0] else part.parts)
            )
            return _FORMS[is_sized]
        operands = [holder] if kind in ("name", "indexed", "projection") else _operands(holder)
        if kind == "assignment" and re.match(r"(target|jacobian) ", self._text(holder)):
            operands = operands[1:]
        answers = [self._is_container(operand) for operand in operands]
        return "container" if any(answers) else None if None in answers else "number"

    def _is_container(self, node: Derivation) -> bool | None:
        if node.production.alias == "literal":
            return False
        if node.production.alias == "tuple_expression":
            return any(map(self._is_container, _parts(node)))
        if (span := (node.start, node.end)) not in self._types:
            text = self._text(node)
            is_postfix = node.production.rule in ("atom", "postfix") and not text.endswith("'")
            postfix = text if is_postfix else f"({text})"
            before, after = self._code[: node.start], self._code[node.end :]
            self._types[span] = syntax.type_at(before, postfix, after)
        return self._types[span] and self._types[span] not in (*_NUMERIC, "tuple")

    def _varies(self, node: Derivation, place: _Place) -> bool:
        """The method returns whether parameters reach an expression, or a statement's own."""
        inner = [each for each in _parts(node) if not _is_statement(each)]
        text = " ".join(map(self._text, inner if _is_statement(node) else [node]))
        words = re.findall(r"\w+", re.sub(r"\b(size|rows|num_elements)\(\w+\)", "", text))
        return any(place.varying.get(word) for word in words)

    def _stops(self, node: Derivation) -> bool:
        return _is_statement(node) and self._text(node).startswith(("reject(", "fatal_error("))

    def _arguments(self, function: Derivation) -> list[str]:
        return [each.tokens[0] for each in _parts(function) if each.production.rule == "parameter"]

    def _text(self, node: Derivation) -> str:
        return "" if node.start is None else self._code[node.start : node.end]


@cache
def _words(kind: str) -> list[tuple[str, re.Pattern[str]]]:
    words = (_WORDS | _BARE_WORDS).items()
    return [(name, re.compile(pattern, re.DOTALL)) for name, (of, pattern) in words if of == kind]


@cache
def _legal(construct: str, block: str) -> set[Cell]:
    cells = (Cell(construct, block, *facets) for facets in product(_SOURCES, _FORMS))
    return legal_cells().intersection(cells)


def _is_statement(node: Derivation) -> bool:
    return node.production.rule == "statement"


def _operands(node: Derivation) -> list[Derivation]:
    """The function returns the expressions that a construct works on."""
    found = []
    for part in _parts(node):
        is_void = part.production.rule == "call" and node.production.alias == "call_statement"
        if is_void or part.production.rule in _OF_WHAT_HOLDS_THEM:
            found += _operands(part)
        elif not _is_statement(part):
            found.append(part)
    return found
