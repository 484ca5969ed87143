"""The context variables of `launch(context_vars=...)`, from the caller to each call."""
