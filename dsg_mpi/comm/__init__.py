"""Move messages: between neighbours for a method, and within a group for set-up and reports."""
