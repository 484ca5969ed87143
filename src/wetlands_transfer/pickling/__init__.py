"""One value to one pickle and back, with our own encodings of arrays and code. It knows no strategy."""
