"""The user's own URDF, with the changed origins rewritten and the measured point added."""

from __future__ import annotations

import re
from collections.abc import Mapping
from xml.sax.saxutils import quoteattr

import numpy as np

from symcal.io.xml import Document, Element
from symcal.runtime.arrays import Floats
from symcal.runtime.chain import Chain
from symcal.runtime.rotations import matrix_from_rpy, rpy_from_matrix

TOOL = "calibrated_tool"
Edit = tuple[int, int, str]


def calibrated_urdf(chain: Chain, values: Mapping[str, float], tool: Floats) -> bytes:
    """`tool` is the measured frame as seen from the chain's tip."""
    document = Document(chain.document.encode("latin-1"), "the URDF")
    joints = {joint.attributes["name"]: joint for joint in document.root.all("joint")}
    origins = {segment.name: segment.corrected_origin(values) for segment in chain.segments}
    tip = chain.segments[-1]
    edits = []
    if tip.link == TOOL:  # a calibrated URDF is being calibrated again
        origins[tip.name] = origins[tip.name] @ tool
    else:
        edits += _add_tool(document, tip.link, tool)
    for segment in chain.segments:
        if not np.array_equal(origins[segment.name], segment.origin):
            tag = _origin_tag(origins[segment.name], segment.rpy)
            edits.append(_set_origin(document, joints[segment.name], tag))
    return document.edited(edits)


def _origin_tag(frame: Floats, near: tuple[float, ...] = (0.0, 0.0, 0.0)) -> str:
    """Of the equal sets of angles, that nearest to `near`, so that the change reads as small."""
    angles = rpy_from_matrix(frame[:3, :3])
    choices = np.array([angles, angles * (1, -1, 1) + np.pi])
    choices -= 2 * np.pi * np.round((choices - near) / (2 * np.pi))
    best = choices[np.abs(choices - near).sum(axis=1).argmin()]
    if np.abs(matrix_from_rpy(near) - frame[:3, :3]).max() < 1e-15:
        best = np.array(near)
    xyz, rpy = (" ".join(repr(x + 0.0) for x in each.tolist()) for each in (frame[:3, 3], best))
    return f'<origin xyz="{xyz}" rpy="{rpy}"/>'


def _set_origin(document: Document, joint: Element, tag: str) -> Edit:
    if found := joint.all("origin"):
        return found[0].start, document.end(found[0]), tag
    first = joint.children[0].start
    return first, first, tag + _lead(document, first)


def _add_tool(document: Document, parent: str, tool: Floats) -> list[Edit]:
    robot = document.root
    # An earlier calibration's tool gives way.
    old = [
        x
        for x in robot.all("joint")
        if any(c.attributes.get("link") == TOOL for c in x.all("child"))
    ]
    edits = [(x.start, document.end(x), "") for x in old]
    taken = {x.attributes["name"] for x in robot.all("joint") if x not in old}
    name = f"{TOOL}_joint"
    while name in taken:
        name += "_"
    newline = "\r\n" if b"\r\n" in document.body else "\n"
    indent = _lead(document, robot.children[0].start).lstrip("\r\n") or "  "
    has_link = any(link.attributes["name"] == TOOL for link in robot.all("link"))
    lines = [
        *([] if has_link else [f'<link name="{TOOL}"/>']),
        f'<joint name="{name}" type="fixed">',
        f"{indent}<parent link={quoteattr(parent)}/>",
        f'{indent}<child link="{TOOL}"/>',
        indent + _origin_tag(tool),
        "</joint>",
    ]
    return [*edits, (robot.close, robot.close, "".join(indent + line + newline for line in lines))]


def _lead(document: Document, start: int) -> str:
    """The line break and indentation before a tag, if it starts a line."""
    match = re.search(rb"\r?\n[ \t]*\Z", document.body[max(start - 200, 0) : start])
    return match[0].decode() if match else ""
