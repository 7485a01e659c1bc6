"""Linear models of what differs between subjects: the design of a formula, and tests by permutation."""
