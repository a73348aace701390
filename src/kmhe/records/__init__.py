"""Named columns, episodes and scaling; reading and writing tables."""
