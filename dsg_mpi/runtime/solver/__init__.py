"""The one loop: iterate, agree, stop and checkpoint."""
