"""`python -m flows` in the project's folder. The flows themselves come with kmhe, in kmhe.flows."""
