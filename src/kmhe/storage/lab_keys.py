"""The stored keys of the lab's part of the schema."""

LAB_SCHEMA_KEYS = {
    "counts": "counts",
    "kinds": "kinds",
    "beside_readings": "beside_readings",
    "fill_distance": "fill_distance",
    "longest_repeat": "longest_repeat",
    "not_detected": "not_detected",
    "lowest": "lowest",
    "highest": "highest",
    "replicate_range": "replicate_range",
    "required_labels": "required_labels",
    "usual_labels": "usual_labels",
}
