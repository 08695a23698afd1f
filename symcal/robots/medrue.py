"""MedRUE, a robot for vascular ultrasound, with a force-torque sensor in its wrist.

A linear guide carries two five-bars, whose tips hold the probe through universal joints. After
Joubair, Zhao, Bigras and Bonev, Sensors 16(6):798, 2016; docs/medrue.md says where this differs.
"""

from collections.abc import Iterable
from math import radians

from sympy import Expr, Matrix, acos, asin, atan2, cos, sin, sqrt, symbols, tan

from symcal.model import Frame, Model, rot_x, rot_y, rot_z, translate

model = Model("medrue")
let = model.let
LENGTH_SIGMA, ANGLE_SIGMA = 2e-3 / 3**0.5, radians(1) / 3**0.5  # uniform in +-2 mm and +-1 deg


def mm(**nominal: float) -> list[Expr]:
    return [model.length(name, value / 1000, LENGTH_SIGMA) for name, value in nominal.items()]


def deg(**nominal: float) -> list[Expr]:
    return [model.angle(name, radians(value), ANGLE_SIGMA) for name, value in nominal.items()]


def frame(origin: Iterable[Expr], angles: Iterable[Expr]) -> Frame:
    alpha, beta, gamma = angles
    return translate(*origin) @ rot_x(gamma) @ rot_y(beta) @ rot_z(alpha)


def polar(radius: Expr, angle: Expr) -> Matrix:
    return radius * Matrix([cos(angle), sin(angle)])


# The limits are the extent of the region "pool".
q = {1: model.joint("q1", 0, 0.9, "m")}
for j, limits in enumerate([(-0.05, 2.56), (1.85, 4.92)] * 2 + [(1.6, 6.8)], start=2):
    q[j] = model.joint(f"q{j}", *limits)

anchors = {1: mm(A1y=-233, A1z=178, C1y=-83, C1z=438), 2: mm(A2y=-233, A2z=178, C2y=-83, C2z=438)}
links = {1: mm(L11=400, L12=520, L13=400, L14=520), 2: mm(L21=400, L22=520, L23=400, L24=520)}
d41, d42, d5 = mm(d41=41.5, d42=41.5, d5=0)
tool = frame(mm(xT=0, yT=0, zT=134.6), deg(alphaT=67.512, betaT=0, gammaT=0))
base = frame(mm(x0=109, y0=139, z0=-31), deg(alpha0=0, beta0=0, gamma0=0))
dq = {j: model.offset(f"dq{j}", ANGLE_SIGMA) for j in range(2, 7)}
mount = frame(mm(xS=41.5, yS=0, zS=41.7), deg(alphaS=-67.512, betaS=0, gammaS=0))
centre = mm(xG=0, yG=0, zG=152.4)
mass = model.parameter("mass", 0.365, 0.006, "kg")


class FiveBar:
    """Driven at A and C, with elbows B and D and tip E, in a plane across the guide."""

    def __init__(self, i: int) -> None:
        Ay, Az, Cy, Cz = anchors[i]
        d = let(f"d{i}", sqrt((Cy - Ay) ** 2 + (Cz - Az) ** 2))
        theta = let(f"theta{i}", atan2(Cy - Ay, Cz - Az))
        self.i = i
        self.A, self.C = Matrix([d / 2, 0]), Matrix([-d / 2, 0])
        # From the plane to the base's (y, z).
        self.axes = Matrix([[-sin(theta), cos(theta)], [-cos(theta), -sin(theta)]])
        self.origin = Matrix([Ay + Cy, Az + Cz]) / 2

    def forward(self) -> tuple[Matrix, Matrix]:
        """The elbow D and the tip E, in the base's (y, z)."""
        i, (L1, L2, L3, L4) = self.i, links[self.i]
        B = let(f"B{i}", self.A + polar(L1, q[2 * i] + dq[2 * i]))
        D = let(f"D{i}", self.C + polar(L3, q[2 * i + 1] + dq[2 * i + 1]))
        DB = let(f"DB{i}", B - D)
        along = let(f"along{i}", ((L4**2 - L2**2) / DB.dot(DB) + 1) / 2)
        left = let(f"left{i}", sqrt(L4**2 / DB.dot(DB) - along**2))
        E = let(f"E{i}", D + along * DB + left * Matrix([-DB[1], DB[0]]))
        return self.origin + self.axes * D, self.origin + self.axes * E

    def inverse(self, tip: Matrix) -> tuple[Expr, Expr, Matrix]:
        """The angles at A and C that put E at `tip` with the elbows outward, and then D."""
        L1, L2, L3, L4 = links[self.i]
        E = self.axes.T * (tip - self.origin)

        def crank(reach: Matrix, near: Expr, far: Expr, side: int) -> Expr:
            square = reach.dot(reach)
            opening = acos((square + near**2 - far**2) / (2 * near * sqrt(square)))
            return atan2(reach[1], reach[0], evaluate=False) + side * opening

        at_a, at_c = crank(E - self.A, L1, L2, -1), crank(E - self.C, L3, L4, +1)
        return at_a, at_c, self.origin + self.axes * (self.C + polar(L3, at_c))


first, second = FiveBar(1), FiveBar(2)
(D1, E1), (_, E2) = first.forward(), second.forward()
F1, F2 = let("F1", Matrix([q[1] - d41, *E1])), let("F2", Matrix([q[1] + d42, *E2]))

span = let("span", F2 - F1)
u = let("u", span / sqrt(span.dot(span)))
gamma = let("gamma", atan2(*let("DE", E1 - D1)[::-1]) + q[6] + dq[6])
alpha = let("alpha", asin(u[1] * cos(gamma) + u[2] * sin(gamma)))
beta = let("beta", asin((u[1] * sin(gamma) - u[2] * cos(gamma)) / cos(alpha)))
wrist = base @ frame(F1, (alpha, beta, gamma)) @ translate(x=d41 + d5)
sensor = let("sensor", wrist @ mount)

model.position(sensor @ tool)
model.pose(sensor @ tool)
# The noise is a third of an ATI Mini40's bounds, averaged over 100 readings.
MINI40 = [bound / 3 / 100**0.5 for bound in (0.25, 0.2, 0.45, 0.0125, 0.0125, 0.02)]
model.wrench(sensor, mass, let("G", mount.inverse() @ centre), noise=MINI40)


def inverse_kinematics(
    x: Expr, y: Expr, z: Expr, roll: Expr, slope_y: Expr, slope_z: Expr
) -> list[Expr]:
    """The joints for a midpoint of F1 F2 in the base frame, a gamma, and the slopes of u."""
    middle, half = Matrix([y, z]), (d41 + d42) / 2 * Matrix([tan(slope_y), tan(slope_z)])
    q2, q3, elbow = first.inverse(middle - half)
    q4, q5, _ = second.inverse(middle + half)
    q6 = roll - atan2(*(middle - half - elbow)[::-1], evaluate=False)
    angles = [angle - dq[j] for j, angle in enumerate([q2, q3, q4, q5, q6], start=2)]
    return [x + (d41 - d42) / 2, *angles]


coordinates = symbols("x y z roll slope_y slope_z", real=True)
joints = inverse_kinematics(*coordinates)
for name, position, roll, slope in [
    ("pool", [(0, 0.9), (0.10, 0.65), (0, 0.55)], 90, 45),
    ("target", [(0.1, 0.8), (0.28, 0.42), (0.20, 0.30)], 30, 10),
]:
    turns = [(180 - roll, 180 + roll), (-slope, slope), (-slope, slope)]
    box = [*position, *((radians(low), radians(high)) for low, high in turns)]
    model.region(name, dict(zip(coordinates, box, strict=True)), joints)
