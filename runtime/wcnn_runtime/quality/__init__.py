"""How good a model's answers are: accuracy, and steadiness under perturbations."""
