"""Model files: URDF, DH tables and Universal Robots' kinematics."""
