"""The one name that the serving code of 0.1.0 needs."""

from kmhe.api import load as read_model

__all__ = ["read_model"]
