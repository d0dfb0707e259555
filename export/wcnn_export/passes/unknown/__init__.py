"""``--unknown``: a second output that says how unlike the calibration images an input is."""
