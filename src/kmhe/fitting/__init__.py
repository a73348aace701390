"""From a record to a checked model. `route.py` is the way in, and docs/architecture.md has the map."""
