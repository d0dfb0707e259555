"""Finding near copies by their pictures: describe each, fetch its neighbours, and compare."""
