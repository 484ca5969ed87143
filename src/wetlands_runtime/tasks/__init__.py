"""A job's phases, and the `Task` that shows a job to its caller. Nothing here knows of workers."""
