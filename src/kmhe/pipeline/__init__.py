"""The typed params.yaml, and the stages that DVC calls."""
