"""Functions that run where their caller's context says, and calls from one worker to another."""
