"""Read text into a tree, with R's precedence. Python's spellings fit in where R has none."""

import ast
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple, NoReturn

from mixbayes._errors import InputError

MAX_CHARACTERS = 1_000_000
MAX_TOKENS = 60_000
MAX_DEPTH = 100

NAME = re.compile(r"`[^`]+`|(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*")
_TOKEN = re.compile(
    r"(?P<number>0[xX][0-9a-fA-F]{1,16}|"
    r"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)"
    rf"|(?:(?:base|stats|splines|survival|dplyr|lme4|glmmTMB)::)?(?P<name>{NAME.pattern})"
    r"|(?P<text>'(?:[^'\\]|\\.)*+'|\"(?:[^\"\\]|\\.)*+\")"
    r"|(?P<sign>%in%|%/%|%%|\*\*|//|\|\||&&|[<>=!]=|[-+*/:^|&~!<>=%@.,()\[\]{}])|(?P<other>\S)"
)
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_LEVELS = (
    ("~",), ("if",), ("|", "||", "or"), ("&", "&&", "and"), (), COMPARISONS, (), (), ("+", "-"),
    ("*", "/", "//", "%", "@"), ("%%", "%/%", "%in%"), (":",), (), ("^", "**"),
)  # fmt: skip
_R = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs}
_PYTHON = _R | {"|": 6, "&": 7}
_PREFIXES = {"!": 5, "not": 5, "-": 12, "+": 12, "~": 12}
_BRACKETS = {"(": ")", "[": "]", "{": "}"}


class Node(NamedTuple):
    """One piece of a tree, which was read from ``text[start:end]``.

    ============================================== ================== ===========================
    `kind`                                         `value`            `parts`
    ============================================== ================== ===========================
    literal, name                                  the value, or name
    prefix                                         the operator       its operand
    chain (of one precedence, from left to right)  the operators      the operands
    call                                                              the function, the arguments
    keyword, attribute                             the name           the argument, or the owner
    index                                                             the owner, the subscripts
    group, tuple, list, dict, slice, choice, blank                    what it holds
    ============================================== ================== ===========================
    """

    kind: str
    value: Any
    parts: tuple["Node", ...]
    start: int
    end: int
    depth: int

    @property
    def function(self) -> str | None:
        """The name that this node calls, if it is such a call."""
        return self.parts[0].value if self.kind == "call" and self.parts[0].kind == "name" else None

    def has(self, *operators: str) -> bool:
        """Tell whether this is a chain with one of `operators`."""
        return self.kind == "chain" and any(sign in operators for sign in self.value)

    def walk(self) -> Iterator["Node"]:
        """Yield this node and all below it, from left to right."""
        stack = [self]
        while stack:
            yield (node := stack.pop())
            stack += node.parts[::-1]


@lru_cache(maxsize=256)
def read(text: str, python_precedence: bool = False) -> Node:
    """Parse `text`. Under Python's precedence, ``&`` and ``|`` bind before comparisons."""
    reader = _Reader(text, _PYTHON if python_precedence else _R)
    tree = reader.expression(0)
    if reader.kind != "end":
        reader.fail()
    return tree


def shorten(text: str) -> str:
    """Quote text for a message, cutting it short if it is long."""
    return repr(text if len(text) <= 120 else f"{text[:80]} ... {text[-30:]}")


class _Reader:
    """A precedence-climbing parser. `kind`, `token` and `start` describe the next token."""

    def __init__(self, text: str, levels: dict[str, int]) -> None:
        if len(text) > MAX_CHARACTERS:
            raise InputError(
                f"The formula is longer than the limit, {MAX_CHARACTERS:,} characters."
            )
        self._text, self._levels, self._matches = text, levels, _TOKEN.finditer(text)
        self._count = self._depth = self._next_end = 0
        self.kind, self.token, self.start = "", "", 0
        self._advance()

    def _advance(self) -> str:
        token, self._end = self.token, self._next_end
        if match := next(self._matches, None):
            self.kind = str(match.lastgroup)
            self.token, (self.start, self._next_end) = match[self.kind], match.span()
        else:
            self.kind, self.token, self.start = "end", "", len(self._text)
        self._count += 1
        if self._count > MAX_TOKENS:
            raise InputError(
                f"The formula has more than {MAX_TOKENS:,} names, numbers and signs, the limit."
            )
        return token

    def _accept(self, sign: str) -> bool:
        return self.token == sign and bool(self._advance())

    def fail(self, operand: bool = False) -> NoReturn:
        """Say what is wrong with the next token, where an `operand` or an operator should be."""
        text, closes = shorten(self._text), self.kind == "end" or self.token in ")]}"
        if operand and (closes or self.token in self._levels):
            raise InputError(f"{text} has an operator with nothing on one side of it.")
        if closes:
            raise InputError(f"The parentheses in {text} do not match.")
        cure = {"=": "To compare, write ==.", "$": "Name a column without its table."}.get(
            self.token,
            "Put a column name with spaces or symbols in back-quotes, text in straight quotes, "
            "and arithmetic inside I(...).",
        )
        raise InputError(f"Cannot read {text} from {self._text[self.start :][:20]!r} on. {cure}")

    def _node(self, kind: str, value: Any, parts: list[Node], start: int) -> Node:
        depth = 1 + max([part.depth for part in parts], default=0)
        _check_depth(depth)
        return Node(kind, value, tuple(parts), start, self._end, depth)

    def expression(self, lowest: int, colon: bool = True) -> Node:
        """Read operators of level `lowest` and above. Without `colon`, stop at one."""
        self._depth += 1
        _check_depth(self._depth)
        node = self._operand(colon)
        while (level := self._level(colon)) >= lowest:
            signs, parts = [], [node]
            while self._level(colon) == level:
                signs.append(self._advance())
                # Powers alone group from the right.
                parts.append(self.expression(level + (signs[-1] not in _LEVELS[-1]), colon))
            if signs == ["if"] and self._accept("else"):
                parts.append(self.expression(level, colon))
                node = self._node("choice", None, parts, node.start)
            else:
                node = self._node("chain", tuple(signs), parts, node.start)
        self._depth -= 1
        return node

    def _level(self, colon: bool) -> int:
        return self._levels.get(self.token, -1) if colon or self.token != ":" else -1

    def _operand(self, colon: bool) -> Node:
        kind, token, start = self.kind, self.token, self.start
        if kind in ("end", "other") or (
            kind == "sign" and token not in _PREFIXES and token not in _BRACKETS and token != "."
        ):
            self.fail(operand=True)
        self._advance()
        # A column may be called "not".
        if token in _PREFIXES and (kind == "sign" or self.kind == "name" or self.token == "("):
            return self._node("prefix", token, [self.expression(_PREFIXES[token], colon)], start)
        if token in _BRACKETS:
            parts, comma = self._items(token, plain=token != "{")
            kind = {"(": "tuple" if comma or not parts else "group", "[": "list", "{": "dict"}[
                token
            ]
            node = self._node(kind, None, parts, start)
        elif kind in ("number", "text"):
            node = Node("literal", _literal(kind, token), (), start, self._end, 1)
        else:
            node = Node("name", token.strip("`"), (), start, self._end, 1)
        while True:
            if self._accept("("):
                node = self._node("call", None, [node, *self._items("(", named=True)[0]], start)
            elif self._accept("["):
                node = self._node("index", None, [node, *self._items("[", plain=False)[0]], start)
            elif self.kind == "name" and self.token[0] == ".":
                node = self._node("attribute", self._advance()[1:], [node], start)
            else:
                return node

    def _items(
        self, bracket: str, plain: bool = True, named: bool = False
    ) -> tuple[list[Node], bool]:
        """Read up to the closing bracket, and tell whether there was a comma."""
        items, comma = [], False
        while not self._accept(_BRACKETS[bracket]):
            item = self.expression(1) if plain else self._subscript()
            if named and item.kind == "name" and self._accept("="):
                item = self._node("keyword", item.value, [self.expression(1)], item.start)
            items.append(item)
            if self._accept(","):
                comma = True
            elif self.token != _BRACKETS[bracket]:
                self.fail()
        return items, comma

    def _subscript(self) -> Node:
        """Read a subscript, which may be blank or a slice. A dict's entries are slices too."""
        start, parts = self.start, list[Node]()
        while not parts or self._accept(":"):
            blank = Node("blank", None, (), start, start, 1)
            parts.append(blank if self.token in (",", ":", "]") else self.expression(1, False))
        return self._node("slice", None, parts, start) if parts[1:] else parts[0]


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"The formula is nested more than {MAX_DEPTH} deep, the limit.")


def _literal(kind: str, token: str) -> Any:
    if kind == "number":
        digits = token.removesuffix("L").replace("_", "")
        if digits[:2].lower() == "0x":
            return int(digits, 16)
        return int(digits) if digits.isdigit() and len(digits) <= 20 else float(digits)
    if "\\" not in token:
        return token[1:-1]
    try:
        # A backslash that escapes nothing stands for itself.
        known = re.sub(r"(\\[\\'\"abfnrtvxuUN0-7])|\\", lambda match: match[1] or r"\\", token)
        return ast.literal_eval(known)
    except (SyntaxError, ValueError):
        raise InputError(f"Cannot read the text {shorten(token)} in the formula.") from None
