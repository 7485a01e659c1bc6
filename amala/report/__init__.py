"""Pictures of a fitted atlas: Matplotlib figures, and one HTML page."""
