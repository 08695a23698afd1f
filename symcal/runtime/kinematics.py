"""A description joined to its kernels: values and Jacobians, with every argument checked."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial, update_wrapper
from types import MethodType
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from symcal.errors import InputError, listing, unknown
from symcal.runtime.arrays import Floats, Ints, Mask, as_floats, as_table, require_finite
from symcal.runtime.description import SETUP, Description, Measurement, has_role

Outputs = tuple[Floats, Floats]
Parameters = ArrayLike | Mapping[str, float] | None


class Kernels(Protocol):
    """Compiled ones also have a `linearize`, which takes the place of the method."""

    backend: str

    def evaluate(
        self, index: int, q: Any, parameters: Any, columns: Ints | None, out: Outputs | None, /
    ) -> tuple[Floats, Floats, bool]:
        """Values, the Jacobian's `columns`, and whether all that went in and the values are finite.

        Columns count through the parameters and then the joints. Raises TypeError, having done
        nothing, unless the arguments are arrays of doubles that fit the kernel.
        """


class Kinematics:
    """The part of a `Robot` on which the algorithms work."""

    def __init__(self, description: Description, kernels: Kernels) -> None:
        self.name = description.name
        self.joint_names = tuple(joint.name for joint in description.joints)
        self.parameter_names = tuple(parameter.name for parameter in description.parameters)
        self.kinds = tuple(measurement.name for measurement in description.measurements)
        self.nominal = _frozen([parameter.nominal for parameter in description.parameters])
        self.prior_sigma = _frozen([parameter.sigma for parameter in description.parameters])
        self.joint_limits = _frozen([(joint.lower, joint.upper) for joint in description.joints])
        self.backend = kernels.backend
        self._description, self._measurements = description, description.measurements
        self._joints, self._parameters = description.joints, description.parameters
        self._is_setup = has_role(description.parameters, *SETUP)
        self._kernels, self._evaluate = kernels, kernels.evaluate
        self._index = {kind: i for i, kind in enumerate(self.kinds)}
        self._all_parameters = np.arange(len(self.nominal))
        native = getattr(kernels, "linearize", None)
        if native and type(self).linearize is Kinematics.linearize:
            function = partial(native, (self._index, self.nominal, self._all_parameters))
            update_wrapper(function, Kinematics.linearize)
            vars(self)["linearize"] = MethodType(function, self)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._description, self._kernels)

    def predict(self, kind: str, q: ArrayLike, parameters: Parameters = None) -> Floats:
        """What an instrument of this `kind` would read.

        Parameters
        ----------
        kind : str
            One of `kinds`.
        q : array_like, shape (n, joints)
            Joint values in SI. For a single pose of shape (joints,), the result has no first axis.
        parameters : array_like or mapping, optional
            All values in the order of `parameter_names`, or some by name. The default is `nominal`.

        Returns
        -------
        ndarray, shape (n, values)
        """
        return self._checked(kind, q, parameters, None, None)[0]

    def linearize(
        self, kind: str, q: ArrayLike, parameters: Parameters = None, *, out: Outputs | None = None
    ) -> Outputs:
        """The values of `predict`, and their Jacobian by every parameter.

        Parameters
        ----------
        out : pair of ndarray, optional
            An earlier result of the same shape, to be overwritten.

        Returns
        -------
        values : ndarray, shape (n, values)
        jacobian : ndarray, shape (n, rows, parameters)
            A quaternion has three rows: a small rotation in the instrument's frame.
        """
        return self._checked(kind, q, parameters, self._all_parameters, out)

    def joint_jacobian(self, kind: str, q: ArrayLike, parameters: Parameters = None) -> Floats:
        """The Jacobian by the joints, of shape (n, rows, joints)."""
        return self._checked(kind, q, parameters, self._joint_columns, None)[1]

    def reachable(self, q: ArrayLike, parameters: Parameters = None) -> Mask:
        """For each row of `q`, whether the mechanism can be assembled there."""
        poses, vector = self._poses(q), self._vector(parameters)
        finite = [np.isfinite(self._run(kind, poses, vector)[0]).all(1) for kind in self.kinds]
        return np.asarray(np.all(finite, axis=0))

    def _checked(
        self, kind: str, q: Any, parameters: Any, columns: Ints | None, out: Outputs | None
    ) -> Outputs:
        vector = self.nominal if parameters is None else parameters
        try:  # the kernel checks its arguments far faster than Python can
            values, jacobian, finite = self._evaluate(self._index[kind], q, vector, columns, out)
            if finite:
                return values, jacobian
        except (TypeError, KeyError):
            pass
        return self._converted(kind, q, parameters, columns, out)

    def _converted(
        self, kind: str, given: Any, parameters: Any, columns: Ints | None, out: Outputs | None
    ) -> Outputs:
        """For arguments that need converting, or a message."""
        vector = self._vector(parameters)
        self._measurement(kind)
        array = as_floats(given, "q")
        single = array.shape == (len(self.joint_names),)
        q = np.require(self._poses(array[None] if single else array), requirements="A")
        try:
            batched = (out[0][None], out[1][None]) if out and single else out
            values, jacobian, finite = self._evaluate(
                self._index[kind], q, vector, columns, batched
            )
        except (TypeError, ValueError):
            raise InputError(
                "out must be an earlier result of this call, of the same shape"
            ) from None
        if not finite:
            rows = np.flatnonzero(~np.isfinite(values).all(axis=1))
            raise self._out_of_reach(f"row {listing(rows, 5)} (counting from 0)")
        if single:
            return values[0], jacobian if columns is None else jacobian[0]
        return values, jacobian

    # What follows serves the other modules of the runtime.

    def _run(
        self,
        kind: str,
        q: Floats,
        vector: Floats,
        columns: Ints | None = None,
        out: Outputs | None = None,
    ) -> Outputs:
        """Evaluate checked arrays. A pose out of reach gives NaN."""
        return self._evaluate(self._index[kind], q, vector, columns, out)[:2]

    @property
    def _joint_columns(self) -> Ints:
        return len(self.nominal) + np.arange(len(self.joint_names))

    def _measurement(self, kind: str) -> Measurement:
        if kind not in self.kinds:
            raise InputError(f"{self.name}: {unknown('measurement', kind, self.kinds)}")
        return self._measurements[self._index[kind]]

    @property
    def _position(self) -> Measurement | None:
        """The measurement that tells where the tool is, by which plans are judged."""
        found = (x for x in self._measurements if x.columns[:3] == ("x", "y", "z"))
        return next((x for x in found if not x.contact), None)

    @property
    def _pose(self) -> Measurement | None:
        return next((x for x in self._measurements if x.ends_in_quaternion), None)

    def _out_of_reach(self, place: str) -> InputError:
        return InputError(
            f"{place}: {self.name} cannot reach that pose; "
            "check the joints' order and units, or drop the row"
        )

    def _poses(self, q: ArrayLike, what: str = "q") -> Floats:
        table = as_table(q, self.joint_names, what)
        require_finite(table, self.joint_names, what)
        return table

    def _indices(self, names: Iterable[str]) -> Ints:
        chosen = [names] if isinstance(names, str) else list(names)
        for name in chosen:
            if name not in self.parameter_names:
                raise InputError(f"{self.name}: {unknown('parameter', name, self.parameter_names)}")
        return np.array([self.parameter_names.index(n) for n in dict.fromkeys(chosen)], np.intp)

    def _vector(self, parameters: Parameters) -> Floats:
        if parameters is None:
            return self.nominal
        if isinstance(parameters, Mapping):
            vector = self.nominal.copy()
            vector[self._indices(parameters)] = as_floats(list(parameters.values()), "parameters")
        else:
            vector = np.require(as_floats(parameters, "parameters"), requirements=["C", "A"])
        if vector.shape != self.nominal.shape:
            raise InputError(
                f"parameters has shape {vector.shape}; expected {self.nominal.shape}, in the order "
                "of parameter_names, or a mapping from names to values"
            )
        if not np.isfinite(vector).all():
            name = self.parameter_names[int(np.argmin(np.isfinite(vector)))]
            raise InputError(f"parameters: {name} is not a finite number")
        return vector


def _frozen(values: ArrayLike) -> Floats:
    array = np.array(values, dtype=np.float64)
    array.flags.writeable = False
    return array
