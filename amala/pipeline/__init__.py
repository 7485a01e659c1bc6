"""Where images meet models: preparing a fit, resuming it, storing it and using it."""
