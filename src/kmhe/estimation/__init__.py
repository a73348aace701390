"""Only for models that 0.1.0 registered: MLflow keeps their serving code, which imports from here."""
