"""Grey levels: the template, the noise, and the likelihood of an image."""
