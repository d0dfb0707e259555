"""Streams of frames: reading them, steadying their answers, and measuring their flicker."""
