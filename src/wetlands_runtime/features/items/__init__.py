"""What maps, executors and tiles share: arguments that are staged once, and a window of jobs under way."""
