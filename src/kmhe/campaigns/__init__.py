"""The work that the flows hand out: campaigns and their reports. Nothing here imports prefect."""
