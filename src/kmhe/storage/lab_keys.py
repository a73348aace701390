"""The stored keys of the lab's part of the schema."""

LAB_SCHEMA_KEYS = {"kinds": "kinds"}
