"""Give each node its cost: from the paper's generator, from data, or from the user's code."""
