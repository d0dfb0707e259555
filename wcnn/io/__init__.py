"""Files: telling them apart, reading them, and writing them atomically with a version."""
