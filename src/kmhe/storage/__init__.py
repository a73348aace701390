"""Archives, and the model file."""
