"""The half of wcnn that needs torch: layers, networks and checkpoints."""
