"""Calculate an expression in Python's syntax by walking its tree: none of it is executed."""

from __future__ import annotations

import ast
import itertools
import operator
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence, Sized
from typing import Any

MAX_SIZE = 1_000_000  # of a text, list or range, and the bits of a whole number
_DATA = (int, float, complex, str, list, tuple, dict, set, frozenset)
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
    ast.Not: operator.not_,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.IsNot: operator.is_not,
    ast.In: lambda a, b: a in b,
    ast.NotIn: lambda a, b: a not in b,
}
_COLLECTIONS: dict[type, Callable[..., Any]] = {
    **{ast.List: list, ast.Tuple: tuple, ast.Set: set},
    **{ast.ListComp: list, ast.SetComp: set, ast.GeneratorExp: iter},
}
_CONVERSIONS: dict[int, Callable[[Any], str]] = {ord("r"): repr, ord("s"): str, ord("a"): ascii}


def calculate(text: str, names: Any) -> Any:
    """The value of `text`, which can reach `names[...]` and the public methods of plain data."""
    return _value(ast.parse(text.strip(), mode="eval").body, names)


def _value(node: ast.expr | None, names: Any) -> Any:
    result = node and _unchecked(node, names)
    if isinstance(result, Sized) and not isinstance(result, type):
        _require_small(len(result))
    return result


def _unchecked(node: ast.expr, names: Any) -> Any:
    def of(part: ast.expr | None) -> Any:
        return _value(part, names)

    def each(parts: Sequence[ast.expr]) -> Iterator[Any]:
        for part in parts:
            yield from of(part.value) if isinstance(part, ast.Starred) else [of(part)]

    def pairs(keys: Sequence[Any], values: Sequence[ast.expr]) -> Iterator[Any]:
        for key, value in zip(keys, values, strict=True):
            yield from of(value).items() if key is None else [(of(key), of(value))]

    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name) if not name.startswith("__"):
            try:
                return names[name]
            except KeyError:
                raise NameError(f"name {name!r} is not defined") from None
        case ast.Attribute(owner, name) if not name.startswith("_"):
            if isinstance(data := of(owner), _DATA) or data in _DATA:
                return getattr(data, name)
        case ast.Subscript(owner, index):
            return of(owner)[of(index)]
        case ast.Slice(lower, upper, step):
            return slice(of(lower), of(upper), of(step))
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](of(operand))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _arithmetic(op, of(left), of(right))
        case ast.BoolOp(op, [*first, last]):
            deciding = (x for x in each(first) if bool(x) == isinstance(op, ast.Or))
            return next(itertools.chain(deciding, each([last])))
        case ast.Compare(left, ops, rest):
            steps = zip(ops, itertools.pairwise(each([left, *rest])), strict=True)
            return all(_OPERATORS[type(op)](a, b) for op, (a, b) in steps)
        case ast.IfExp(test, chosen, otherwise):
            return of(chosen if of(test) else otherwise)
        case ast.Call(function, arguments, keywords):
            keys = [x.arg and ast.Constant(x.arg) for x in keywords]
            return of(function)(*each(arguments), **dict(pairs(keys, [x.value for x in keywords])))
        case ast.List(parts) | ast.Tuple(parts) | ast.Set(parts):
            return _COLLECTIONS[type(node)](each(parts))
        case ast.Dict(keys, values):
            return dict(pairs(keys, values))
        case ast.ListComp(item, loops) | ast.SetComp(item, loops) | ast.GeneratorExp(item, loops):
            return _COLLECTIONS[type(node)](_value(item, x) for x in _scopes(loops, names))
        case ast.DictComp(key, item, loops):
            return {_value(key, x): _value(item, x) for x in _scopes(loops, names)}
        case ast.Lambda(ast.arguments([], formal, None, [], [], None, []), body):
            own = [x.arg for x in formal]
            return lambda *given: _value(body, ChainMap(dict(zip(own, given, strict=True)), names))
        case ast.JoinedStr(parts):
            return "".join(each(parts))
        case ast.FormattedValue(item, conversion, style):
            converted = of(item) if conversion < 0 else _CONVERSIONS[conversion](of(item))
            return format(converted, of(style) or "")
    raise ValueError(f"{ast.unparse(node)[:60]!r} is not allowed in an expression")


def _arithmetic(op: ast.operator, a: Any, b: Any) -> Any:
    match op, a, b:
        case ast.Pow(), int(), int():
            _require_small((a.bit_length() - 1) * b)
        case ast.LShift(), int(), int():
            _require_small(b)
        case ast.Mult(), Sized(), int():
            _require_small(len(a) * b)
        case ast.Mult(), int(), Sized():
            _require_small(a * len(b))
    return _OPERATORS[type(op)](a, b)


def _scopes(loops: Sequence[ast.comprehension], names: Any) -> Iterator[Any]:
    """The names as each pass through the innermost of `loops` sees them."""
    scopes = [names]
    for loop in loops:
        inner = []
        for outer in scopes:
            for item in _value(loop.iter, outer):
                inner.append(ChainMap(_bound(loop.target, item), outer))
                _require_small(len(inner))
        scopes = [x for x in inner if all(_value(test, x) for test in loop.ifs)]
    return iter(scopes)


def _bound(target: ast.expr, item: Any) -> dict[str, Any]:
    if isinstance(target, ast.Name):
        return {target.id: item}
    if not isinstance(target, ast.Tuple | ast.List):
        raise ValueError(f"{ast.unparse(target)[:60]!r} is not allowed in an expression")
    parts = zip(target.elts, item, strict=True)
    return {name: x for part in parts for name, x in _bound(*part).items()}


def _require_small(size: int) -> None:
    if size > MAX_SIZE:
        raise ValueError(f"a value is past the limit of {MAX_SIZE:,} items or bits")
