"""This project's Prefect flows, which are yours to edit. `python -m flows --help` lists the commands that run them."""

import kmhe.flows  # noqa: F401  (turns Prefect's usage reports off, which works only before Prefect is imported)
