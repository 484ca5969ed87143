"""What the registry holds, and which strategy a value gets."""
