"""What the commands share, and the library never imports."""
