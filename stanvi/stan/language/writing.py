"""From a syntax tree to text, in which each statement is on the line that the user gave it."""

from collections.abc import Iterable, Iterator

from stanvi.stan.language import tree as t

CONDITIONED = ("_lpdf", "_lupdf", "_lpmf", "_lupmf", "_cdf", "_lcdf", "_lccdf")

_LEVELS = ["?", "||", "&&", "== !=", "< <= > >=", "+ -", "* / % .* ./", "\\ %/%", "!", "^ .^", "'"]
_PRECEDENCE = {operator: k for k, level in enumerate(_LEVELS) for operator in level.split()}
_PREFIX, _TRANSPOSE, _POSTFIX = _PRECEDENCE["!"], _PRECEDENCE["'"], len(_LEVELS)


def written(node: t.Node) -> str:
    pieces, current = [], 1
    with t.deep_recursion():
        for line, text in (
            [(0, _expression(node))] if isinstance(node, t.Expression) else _pieces(node)
        ):
            pieces += ["\n" * (line - current) or " ", text]
            current = max(line, current)
    return "".join(pieces).strip(" ")


def _pieces(node: t.Node) -> Iterator[tuple[int, str]]:
    """Each with the line that it belongs on."""
    waiting: list[t.Node | str] = [node]
    while waiting:
        own = waiting.pop()
        if isinstance(own, str):
            yield 0, own
        else:
            head, *rest = _statement(own)
            yield own.line, str(head)
            waiting += reversed(rest)


def _statement(node: t.Node) -> list[t.Node | str]:
    """Its first words, and what follows them."""
    match node:
        case t.Tree(sections):
            return ["", *sections]
        case t.Section(title, body):
            return [title, body]
        case t.Function(result, name, parameters, body):
            listed = ", ".join(f"{_type(own.type)} {own.name}" for own in parameters)
            return [f"{_type(result)} {name}({listed})", body or ";"]
        case t.Block(statements, profile):
            return [f"profile({profile}) {{" if profile else "{", *statements, "}"]
        case t.If(condition, then, otherwise):
            head = f"if ({_expression(condition)})"
            match otherwise:
                case t.Block((t.If() as chained,), None):  # the engine limits how deep they nest
                    return [head, then, "else", chained]
            return [head, then, "else", otherwise] if otherwise else [head, then]
        case t.While(condition, body):
            return [f"while ({_expression(condition)})", body]
        case t.For(name, over, body):
            return [f"for ({name} in {_expression(over)})", body]
        case t.Declare(kind, name, value):
            return [f"{_type(kind)} {name}{f' = {_expression(value)}' if value else ''};"]
        case t.Assign(target, operator, value):
            return [f"{_expression(target)} {operator} {_expression(value)};"]
        case t.Tilde(name, (variate, *rest), bounds):
            cut = f" T[{_expression(bounds.first)}, {_expression(bounds.last)}]" if bounds else ""
            return [f"{_expression(variate)} ~ {name}({_listed(rest)}){cut};"]
        case t.Evaluate(call):
            return [f"{_expression(call)};"]
        case t.Jump(kind, value):
            return [f"{kind} {_expression(value)};" if value else f"{kind};"]
    raise TypeError(node)


def _type(kind: t.Type) -> str:
    bounds = (f"{own.name}={_expression(own.value, _PRECEDENCE['+'])}" for own in kind.constraints)
    members = ", ".join(map(_type, kind.members)) + "," * (len(kind.members) == 1)
    return "".join(
        [
            "data " * kind.is_data,
            f"array[{_listed(kind.dimensions)}] " if kind.dimensions else "",
            kind.name,
            f"({members})" if members else "",
            f"<{', '.join(bounds)}>" if kind.constraints else "",
            f"[{_listed(kind.sizes)}]" if kind.sizes else "",
        ]
    )


def _listed(nodes: Iterable[t.Expression | None]) -> str:
    return ", ".join([_expression(node) for node in nodes])


def _expression(node: t.Expression | None, least: int = 0) -> str:
    """In parentheses, if it binds less tightly than `least`."""
    level = _POSTFIX
    match node:
        case None:
            text = ""
        case t.Name(word) | t.Literal(word):
            text = word
        case t.Call(name, (first, *rest)) if name.endswith(CONDITIONED):
            text = f"{name}({_expression(first)} | {_listed(rest)})"
        case t.Call(name, arguments):
            text = f"{name}({_listed(arguments)})"
        case t.Unary("'", operand):
            level, text = _TRANSPOSE, f"{_expression(operand, _TRANSPOSE)}'"
        case t.Unary(operator, operand):
            level, text = _PREFIX, operator + _expression(operand, _PREFIX + 1)
        case t.Binary(left, operator, right):
            level = _PRECEDENCE[operator]
            sides = (_TRANSPOSE, _PREFIX) if level > _PREFIX else (level, level + 1)
            text = f"{_expression(left, sides[0])} {operator} {_expression(right, sides[1])}"
        case t.Conditional(condition, then, otherwise):
            level = 0
            text = (
                f"{_expression(condition, 1)} ? {_expression(then, 1)} : {_expression(otherwise)}"
            )
        case t.Range(first, last):
            text = f"{_expression(first, 1)} : {_expression(last, 1)}".strip()
        case t.Indexed(base, indices):
            text = f"{_expression(base, _POSTFIX)}[{_listed(indices)}]"
        case t.Projection(base, member):
            text = _expression(base, _POSTFIX) + member
        case t.Container(brackets, items):
            comma = "," * (brackets == "()" and len(items) == 1)
            text = f"{brackets[0]}{_listed(items)}{comma}{brackets[1]}"
        case _:
            raise TypeError(node)
    return f"({text})" if level < least else text
