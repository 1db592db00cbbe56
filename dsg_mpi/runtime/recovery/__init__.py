"""Go on when nodes die or join. Only runs with --crash, --join or --survive import this."""
