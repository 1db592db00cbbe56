"""Judge the point at which a run ended, and advise on what to change."""
