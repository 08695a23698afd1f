"""Read the chain from a URDF's root to one of its links."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from symcal.errors import InputError, listing, unknown
from symcal.io.xml import Document, Element
from symcal.runtime.arrays import Floats
from symcal.runtime.chain import Chain, Segment
from symcal.runtime.description import Joint
from symcal.runtime.rotations import matrix_from_rpy, transform

MAX_CHAIN = 200


def read_urdf(content: bytes, source: str, tip: str | None) -> tuple[str, list[Joint], Chain]:
    """The robot's name, the joints that drive the chain, and the chain."""
    tree = _Tree(Document(content, source).root, source)
    root, path = tree.path_to(tip)
    segments = [tree.segment(joint, beyond=path) for joint in path]
    moving = [segment for segment in segments if segment.type != "fixed"]
    if not moving:
        raise InputError(
            f"{source}: no joint moves between {root!r} and {tip!r}; "
            f"choose a tip further out: {listing(tree.tips(), 40)}"
        )
    # A leader keeps its own place in the chain. One from outside takes its first follower's.
    own = {segment.name for segment in moving}
    leaders = [s.leader for s in moving if s.leader == s.name or s.leader not in own]
    joints = [tree.joint(name) for name in dict.fromkeys(leaders)]
    return tree.name, joints, Chain(root, tuple(segments), content.decode("latin-1"))


class _Tree:
    def __init__(self, robot: Element, source: str) -> None:
        self._source = source
        if robot.tag != "robot":
            raise self._error(robot, f"a URDF starts with <robot>, not <{robot.tag[:40]}>")
        for element in robot.children:
            if element.tag.startswith("xacro:"):
                raise self._error(element, "this is xacro; give the file the ending .xacro")
        self.name = robot.attributes.get("name") or "robot"
        self._links, self._joints = self._by_name(robot, "link"), self._by_name(robot, "joint")
        self._above: dict[str, Element] = {}
        self._below: dict[str, list[Element]] = {name: [] for name in self._links}
        for joint in self._joints.values():
            child = self._link(joint, "child")
            if child in self._above:
                raise self._error(joint, f"link {child!r} has two parents; a URDF must be a tree")
            self._above[child] = joint
            self._below[self._link(joint, "parent")].append(joint)
        if not self._joints:
            raise self._error(robot, "the robot has no <joint>")

    def tips(self) -> list[str]:
        return [link for link, joints in self._below.items() if not joints and link in self._above]

    def path_to(self, tip: str | None) -> tuple[str, list[Element]]:
        tips = self.tips()
        if tip is None and len(tips) != 1:
            raise InputError(
                f"{self._source}: say which link carries the tool, with --tip; "
                f"the candidates are {listing(tips, 40)}"
            )
        link = tips[0] if tip is None else tip
        if link not in self._links:
            raise InputError(
                f"{self._source}: there is no link {link!r}; "
                f"the candidates for --tip are {listing(tips, 40)}"
            )
        path: list[Element] = []
        while link in self._above:
            path.append(self._above[link])
            link = self._link(path[-1], "parent")
            if len(path) > MAX_CHAIN:
                raise self._error(
                    path[0], f"the chain loops, or passes the limit of {MAX_CHAIN} joints"
                )
        return link, path[::-1]

    def segment(self, joint: Element, beyond: list[Element]) -> Segment:
        link = self._link(joint, "child")
        mass, centre = self._weight(link, {id(each) for each in beyond})
        xyz, rpy = self._origin(joint)
        name, kind = joint.attributes["name"], self._type(joint)
        segment = Segment(name, link, "fixed", xyz, rpy, mass=mass, centre=tuple(centre.tolist()))
        if kind == "fixed":
            return segment
        axis = self._numbers(self._one(joint, "axis"), "xyz", (1.0, 0.0, 0.0))
        if not (length := math.hypot(*axis)):
            raise self._error(joint, f"the axis of {name!r} is zero; give it a direction")
        leader, multiplier, shift = self._leader(joint)
        return replace(
            segment,
            type="prismatic" if kind == "prismatic" else "revolute",
            axis=tuple(component / length for component in axis),
            leader=leader,
            multiplier=multiplier,
            shift=shift,
        )

    def joint(self, name: str) -> Joint:
        element = self._joints[name]
        kind, limit = self._type(element), self._one(element, "limit")
        (lower,), (upper,) = (self._numbers(limit, end, (0.0,)) for end in ("lower", "upper"))
        if kind != "continuous" and lower > upper:
            raise self._error(element, f"the limits of {name!r} are the wrong way round")
        # Exporters say "no limit" with two zeros, or with a huge number.
        unlimited = lower == upper == 0 or not upper - lower < 1e3
        if kind == "prismatic":
            return Joint(name, "m", *((-1.0, 1.0) if unlimited else (lower, upper)))
        if kind == "continuous" or unlimited:
            return Joint(name, "rad", -math.pi, math.pi, continuous=True)
        return Joint(name, "rad", lower, upper)

    def _leader(self, joint: Element) -> tuple[str, float, float]:
        multiplier, shift = 1.0, 0.0
        for _ in range(MAX_CHAIN):
            mimic = self._one(joint, "mimic")
            if mimic is None:
                return joint.attributes["name"], multiplier, shift
            name = mimic.attributes.get("joint", "")
            if name not in self._joints:
                raise self._error(mimic, unknown("joint", name, self._joints))
            shift += multiplier * self._numbers(mimic, "offset", (0.0,))[0]
            multiplier *= self._numbers(mimic, "multiplier", (1.0,))[0]
            joint = self._joints[name]
            if self._type(joint) == "fixed":
                raise self._error(mimic, f"{name!r} is fixed; mimic a joint that moves")
        raise self._error(joint, "joints mimic each other in a circle; one of them must lead")

    def _weight(self, link: str, chain: set[int]) -> tuple[float, Floats]:
        """The mass and centre of `link` and of the branches on it, with their joints at zero."""
        mass, moment = 0.0, np.zeros(3)
        pending = [(link, np.eye(4))]
        while pending:
            name, frame = pending.pop()
            if inertial := self._one(self._links[name], "inertial"):
                (part,) = self._numbers(self._one(inertial, "mass"), "value", (0.0,))
                mass += part
                moment += part * (frame @ [*self._origin(inertial)[0], 1])[:3]
            for joint in self._below[name]:
                if id(joint) not in chain:
                    xyz, rpy = self._origin(joint)
                    placed = frame @ transform(matrix_from_rpy(rpy), xyz)
                    pending.append((self._link(joint, "child"), placed))
        return mass, moment / (mass or 1)

    def _type(self, joint: Element) -> str:
        kind = joint.attributes.get("type", "").strip()
        if kind not in ("revolute", "continuous", "prismatic", "fixed"):
            raise self._error(
                joint,
                f"joint {joint.attributes['name']!r} has the type {kind!r}; "
                "use revolute, continuous, prismatic or fixed joints",
            )
        return kind

    def _origin(self, element: Element) -> tuple[tuple[float, ...], tuple[float, ...]]:
        origin, zero = self._one(element, "origin"), (0.0, 0.0, 0.0)
        if origin and (stray := [key for key in origin.attributes if key not in ("xyz", "rpy")]):
            raise self._error(origin, f"<origin> takes xyz and rpy, not {stray[0][:40]}")
        return self._numbers(origin, "xyz", zero), self._numbers(origin, "rpy", zero)

    def _numbers(
        self, element: Element | None, key: str, default: tuple[float, ...]
    ) -> tuple[float, ...]:
        if element is None or key not in element.attributes:
            return default
        text = element.attributes[key]
        try:
            numbers = tuple(float(word) for word in text.replace("_", "?").split())
        except ValueError:
            numbers = ()
        most = math.inf if element.tag == "limit" else 1e6
        if len(numbers) == len(default) and all(abs(number) <= most for number in numbers):
            return numbers
        mend = "expand the xacro first" if "$" in text else "use spaces and decimal points"
        raise self._error(
            element, f'{key}="{text[:60]}" should be {len(default)} number(s) in SI; {mend}'
        )

    def _link(self, joint: Element, end: str) -> str:
        element = self._one(joint, end)
        if element is None or "link" not in element.attributes:
            raise self._error(joint, f'this joint needs a <{end} link="..."/>')
        if element.attributes["link"] not in self._links:
            raise self._error(element, unknown("link", element.attributes["link"], self._links))
        return element.attributes["link"]

    def _one(self, parent: Element, tag: str) -> Element | None:
        found = parent.all(tag)
        if len(found) > 1:
            raise self._error(found[1], f"a second <{tag}> in one <{parent.tag}>; keep one")
        return found[0] if found else None

    def _by_name(self, robot: Element, tag: str) -> dict[str, Element]:
        named: dict[str, Element] = {}
        for element in robot.all(tag):
            name = element.attributes.get("name")
            if not name or name in named:
                raise self._error(element, f"each <{tag}> needs a name of its own, not {name!r}")
            named[name] = element
        return named

    def _error(self, element: Element, problem: str) -> InputError:
        return InputError(f"{self._source}, line {element.line}: {problem}")
