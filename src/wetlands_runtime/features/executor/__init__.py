"""An environment as a `concurrent.futures.Executor`."""
