"""The typed params.yaml, the stages that DVC calls, promotion, and new projects."""
