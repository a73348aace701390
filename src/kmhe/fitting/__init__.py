"""From records and a lift to a model: completing the record, tuning, building and calibrating."""
