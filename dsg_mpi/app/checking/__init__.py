"""Try a user's method as our tests try ours."""
