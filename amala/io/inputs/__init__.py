"""From what a user names to the images of a job, each with its labels and mask."""
