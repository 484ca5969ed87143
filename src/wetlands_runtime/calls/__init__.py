"""The kinds of call. Each makes its jobs from one `CallOptions`. Workers import `routines` alone."""
