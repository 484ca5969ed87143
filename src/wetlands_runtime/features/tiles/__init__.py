"""`Environment.map_tiles`: a grid of tiles, the arrays at both ends, and the joining of labels."""
