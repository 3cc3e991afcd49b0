"""`jacobian +=`, which the embedded engine lacks.

Its density always has the Jacobian, so that is the same as adding to the target.
"""

from dataclasses import replace

from stanvi.stan.language import tree as t
from stanvi.stan.language.kinds import Kinds
from stanvi.stan.passes import building as b
from stanvi.stan.passes.naming import fresh

_SUFFIX = "_jacobian"


def jacobians_to_target(tree: t.Tree) -> t.Tree:
    """The function returns the tree with each `jacobian +=` made by an `_lp` function.

    Such a function may not call the library's `_jacobian` ones. If any of the program's own does,
    all its functions stay as they are, for `add_jacobian` to serve.
    """
    if "jacobian" not in t.assigned_in(tree):
        return tree
    kinds, helpers = Kinds(tree), list[t.Function]()
    if kinds.is_variable(t.Name("jacobian")):
        return tree
    defined = {function.name for function in tree.functions if function.name.endswith(_SUFFIX)}
    called = {call.name for call in t.found_in(t.Call, *tree.functions)}
    may_rename = all(name in defined for name in called if name.endswith(_SUFFIX))
    new_names = {name: f"{fresh(name)}_lp" for name in sorted(defined) if may_rename}

    def rule(node: t.Node) -> t.Node:
        match node:
            case t.Assign(t.Name("jacobian"), "+=", value):
                text = f"void {fresh('jacobian_lp')}({kinds.of(value)} term) {{ target += term; }}"
                helpers.extend(b.parsed(text))
                return t.Evaluate(b.call(helpers[-1].name, value), line=node.line)
        return node

    def renamed(node: t.Node) -> t.Node:
        match node:
            case t.Function(name=name) | t.Call(name) if name in new_names:
                return replace(node, name=new_names[name])
        return node

    titles = ("transformed parameters", *["functions"] * may_rename)
    changed = b.in_blocks(tree, titles, lambda section: t.rewritten(section, rule))
    return b.with_functions(t.rewritten(changed, renamed), helpers)
