"""The names of the tensors that an exported graph shares with whatever runs it."""

INPUT_NAME = "images"
STEM_OUTPUT = "stem"
OUTPUT_NAME = "logits"
