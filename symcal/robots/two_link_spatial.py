"""Two parallel axes on a base link: El-Balah (1987), section 5.3, which gives no lengths."""

from math import pi

from symcal.model import DHModel, Link

LINKS = [Link(theta=pi / 2, d=0.3, alpha=-pi / 2, type="fixed"), Link(a=0.5), Link(d=0.1, a=0.4)]
model = DHModel("two_link_spatial", LINKS, instruments=False)
