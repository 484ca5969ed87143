"""`launch(reload=True)`: after an edit, the next call runs the new code."""
