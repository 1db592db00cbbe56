"""What a run or a sweep produces: in memory, on disk, and as tables, figures and pages."""
