"""`env.function`: a function that runs in an environment when it is called."""
