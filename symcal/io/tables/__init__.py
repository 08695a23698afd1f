"""Tables of joint values and measurements."""
