"""Several templates at once, each image belonging to one. Arrays in, arrays out."""
