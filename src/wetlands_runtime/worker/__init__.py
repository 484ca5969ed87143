"""What runs in the other interpreter: Python 3.8 or later, with no package of its own needed."""
