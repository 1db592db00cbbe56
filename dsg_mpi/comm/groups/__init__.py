"""How the processes of a job set up and report together. No method sees this."""
