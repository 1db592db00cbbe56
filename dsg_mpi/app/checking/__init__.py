"""Check a user's method in the ways that our own tests check ours."""
