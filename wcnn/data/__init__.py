"""From folders, label files and image files to a network's input."""
