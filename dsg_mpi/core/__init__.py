"""What all other packages share: protocols, options, errors and seeds."""
