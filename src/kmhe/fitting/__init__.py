"""From a record to a checked model. `route.py` is the way in.

docs/development/architecture.md has the map.
"""
