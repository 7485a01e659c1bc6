"""From coordinates z to displacements, and back from forces to gradients in z."""
