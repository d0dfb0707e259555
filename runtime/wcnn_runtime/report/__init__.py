"""Results as people read them: terminal tables and an HTML page."""
