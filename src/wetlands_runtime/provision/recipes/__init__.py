"""Reading and checking what a user asks for. Nothing here starts a process or uses the network."""
