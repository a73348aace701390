"""The work that the flows hand out: campaigns, their reports, and promotion. Nothing here imports prefect."""
