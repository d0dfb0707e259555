"""Exact rewrites that leave a transformer little but its matrix products."""
