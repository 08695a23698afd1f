"""A description joined to its kernels: values, Jacobians, sampling and inverse kinematics."""
