"""Runs, the registry and the served model. The only importer of mlflow."""

import os

# Both are read when mlflow is imported. Its default of seven retries waits four minutes for a server that is gone.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
