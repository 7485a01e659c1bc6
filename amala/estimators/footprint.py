"""How much memory a fit takes."""


def checkpoint_bytes(n_images: int, n_voxels: int) -> float:
    """Roughly: the chains take half the room of the images, and the statistics that of 30 more."""
    return (2.0 * n_images + 130) * n_voxels
