"""Files, physical space, intensity, pre-alignment and export. Knows no statistics."""
