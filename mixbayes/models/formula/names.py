"""What the names in a tree stand for: columns, options, our functions, or Python's."""

from collections.abc import Collection, Iterator

import numpy as np

from mixbayes.models.formula.functions import CONSTANTS, FUNCTIONS
from mixbayes.models.formula.syntax import COMPARISONS, Node

_HARMLESS = [("keyword", name) for name in ("dtype", "casting", "order")]


def is_python(node: Node) -> bool:
    """Tell whether this node, apart from what it holds, is outside our vocabulary."""
    if node.kind == "call":
        name = node.function or ""
        keywords = name.startswith("np.") and any(part.kind == "keyword" for part in node.parts)
        return name not in FUNCTIONS or keywords
    if node.kind == "index":
        owner, *subscripts = node.parts
        in_r = any(part.kind == "blank" for part in subscripts)
        return not in_r and (
            owner.kind in ("list", "tuple", "dict")
            or is_python(owner)
            or any(part.kind == "slice" or part[:2] == ("literal", 0) for part in subscripts)
        )
    if node.kind == "name":
        return node.value.startswith("np.") and node.value not in (*CONSTANTS, *FUNCTIONS)
    return node.kind in ("attribute", "dict")


def needs_trust(node: Node) -> bool:
    """Tell whether this node may do more than arithmetic.

    Keywords send a known function to NumPy's own, which overwrites any argument beyond its inputs.
    """
    if not is_python(node) or node.function not in FUNCTIONS:
        return is_python(node)
    others = node.parts[1 + getattr(np, node.function.removeprefix("np.")).nin :]
    keywords = (part for part in node.parts if part.kind == "keyword")
    return any(part[:2] not in _HARMLESS for part in (*others, *keywords))


def option_name(call: Node, k: int) -> str | None:
    """Return argument `k` as text if it only names an option, as in ``C(f, sum)``."""
    part = call.parts[k]
    if part.kind == "keyword":
        is_option, part = part.value in ("FUN", "contr", "contrasts"), part.parts[0]
    else:
        is_option = k == 2 and call.function == "C"
    return part.value if is_option and part.kind == "name" and part.value not in CONSTANTS else None


def columns_in(node: Node, available: Collection[str], is_option: bool = False) -> Iterator[str]:
    """Yield the names in a tree that stand for columns."""
    if node.kind == "name":
        # T and F are taken for TRUE and FALSE only where a column is unlikely to be meant.
        is_constant = node.value in CONSTANTS and (is_option or node.value not in ("T", "F"))
        if node.value in available or not (is_constant or node.value.startswith("np.")):
            yield node.value
    if (
        (name := node.function)
        and name not in FUNCTIONS
        and (owner := method_owner(name, available))
    ):
        yield owner
    is_option = node.kind in ("call", "keyword", "list") or node.has(*COMPARISONS)
    for k, part in enumerate(node.parts):
        if not (node.function and (k == 0 or option_name(node, k))):
            yield from columns_in(part, available, is_option)


def method_owner(method: str, available: Collection[str]) -> str | None:
    """Return the column of which a name like ``w.clip`` is a method."""
    while "." in method and not method.startswith("np."):
        if (method := method.rpartition(".")[0]) in available:
            return method
    return None
