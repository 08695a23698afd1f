"""Laurent series of graph nodes, f(x + e) = sum of f_n e^n, along one input or parameter x.

Each coefficient is a node, made when it is first asked for. A smooth y = f(a) has y' = f'(a) a',
and so n y_n = sum over k of k a_k f'(a)_(n-k), in which f'(a) is just another node. Reciprocals and
roots first divide out the leading power of their operand. Which coefficients are zero at the point
of expansion cannot be read off the graph, so the caller says.
"""

from __future__ import annotations

from collections.abc import Callable

from symcal.compiler.differentiate import choice, partials
from symcal.compiler.graph import Node

_DEEPEST_ZERO = 8  # a divisor with no term up to this power is taken to be zero throughout


class NoSeries(Exception):
    """The function has a branch point there, or a pole within another function."""


class Series:
    def __init__(self, variable: Node, vanishes: Callable[[Node], bool]) -> None:
        self._variable, self._vanishes, self._graph = variable, vanishes, variable.graph
        self._lowest: dict[Node, int] = {}
        self._known: dict[tuple[Node, int], Node] = {}

    def lowest(self, node: Node) -> int:
        """A power below which `node` has no term."""
        if node not in self._lowest:
            self._lowest[node] = self._find_lowest(node)
        return self._lowest[node]

    def coefficient(self, node: Node, n: int) -> Node:
        zero = self._graph.constant(0)
        if n < self.lowest(node):
            return zero
        if (node, n) not in self._known:
            found = self._find(node, n)
            self._known[node, n] = zero if self._vanishes(found) else found
        return self._known[node, n]

    def _leading(self, node: Node) -> int:
        """The power of its first term."""
        for n in range(self.lowest(node), _DEEPEST_ZERO + 1):
            if not self.coefficient(node, n).equals(0):
                return n
        raise NoSeries

    def _find_lowest(self, node: Node) -> int:
        if node.op == "reciprocal":
            return -self._leading(node.operands[0])
        lowest = [self.lowest(x) for x in node.operands[: 1 if node.op == "linked" else None]]
        if node.op == "mul":
            return sum(lowest)
        return min(0, *lowest) if lowest else 0

    def _find(self, node: Node, n: int) -> Node:
        graph, term = self._graph, self.coefficient
        if not node.operands:
            first = graph.constant(1 if node is self._variable and n == 1 else 0)
            return node if n == 0 else first
        a, b = node.operands[0], node.operands[-1]
        match node.op:
            case "linked":
                return term(a, n)
            case "add" | "sub" | "margin" | "neg":
                return graph.apply(node.op, *(term(x, n) for x in node.operands))
            case "mul":
                powers = range(self.lowest(a), n - self.lowest(b) + 1)
                return graph.total(term(a, k) * term(b, n - k) for k in powers)
            case "reciprocal":
                return self._reciprocal(node, n)
            case "sqrt":
                return self._root(node, n)
            case "abs":
                return self._sign(a, n) * term(a, n)
            case "sign":
                return self._sign(a, 1) if n == 0 else graph.constant(0)
            case "select" | "min" | "max":
                condition, first, second = choice(node)
                return graph.apply("select", term(condition, 0), term(first, n), term(second, n))
        return self._smooth(node, n)

    def _sign(self, node: Node, highest: int) -> Node:
        """From above: that of its first term, up to the `highest` power."""
        terms = (self.coefficient(node, k) for k in range(self.lowest(node), highest + 1))
        return self._graph.apply("sign", next((x for x in terms if not x.equals(0)), 0))

    def _reciprocal(self, node: Node, n: int) -> Node:
        """From a y = 1."""
        term, (a,) = self.coefficient, node.operands
        lead = self._leading(a)
        if n == -lead:
            return 1 / term(a, lead)
        others = (term(a, lead + k) * term(node, n - k) for k in range(1, n + lead + 1))
        return -self._graph.total(others) / term(a, lead)

    def _root(self, node: Node, n: int) -> Node:
        """From y y = a, and from above."""
        term, (a,) = self.coefficient, node.operands
        lead, odd = divmod(self._leading(a), 2)
        if odd:
            raise NoSeries
        if n <= lead:
            return self._graph.apply("sqrt", term(a, 2 * lead) if n == lead else 0)
        others = (term(node, k) * term(node, n + lead - k) for k in range(lead + 1, n))
        return (term(a, n + lead) - self._graph.total(others)) / (2 * term(node, lead))

    def _smooth(self, node: Node, n: int) -> Node:
        graph, term = self._graph, self.coefficient
        if any(not term(x, k).equals(0) for x in node.operands for k in range(self.lowest(x), 0)):
            raise NoSeries
        if n <= 0:
            value = graph.apply(node.op, *(term(x, 0) for x in node.operands))
            return value if n == 0 else graph.constant(0)
        if node.op == "sinc":  # its slope is not smooth in form
            (x,) = node.operands
            return term(graph.apply("sin", x) / x, n)
        terms = []
        for operand, slope in partials(node):
            rates = {k: rate for k in range(1, n + 1) if not (rate := term(operand, k)).equals(0)}
            if rates and any(not term(slope, k).equals(0) for k in range(self.lowest(slope), 0)):
                raise NoSeries
            terms += [k / n * rate * term(slope, n - k) for k, rate in rates.items()]
        return graph.total(terms)
